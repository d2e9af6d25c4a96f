cc = meson.get_compiler('c')
is_mingw = host_machine.system() == 'windows' and cc.get_id() == 'gcc'
# On Windows, GCC's OpenMP crashes when a thread that has used it ends.
openmp = dependency(
  'openmp', language: 'c', required: get_option('openmp').disable_auto_if(is_mingw),
)

# SciPy names its BLAS integer from 1.18 on, where it may have 64 bits. Before that it is int.
names_blas_int = run_command(
  py, '-c',
  '''
import importlib.util, pathlib
scipy = pathlib.Path(importlib.util.find_spec("scipy").origin).parent
print("blas_int" in (scipy / "linalg" / "cython_blas.pxd").read_text("utf-8"))
''',
  check: true,
).stdout().strip() == 'True'
configure_file(
  input: 'common/blas_integer.pxd.in',
  output: 'blas_integer.pxd',
  configuration: {
    'declaration': names_blas_int ? 'from scipy.linalg.cython_blas cimport blas_int' : 'ctypedef int blas_int',
  },
)

cython_args = [
  '--shared', 'casewise._kernels._cyutility',
  '-I', meson.project_source_root() / 'src',
  '-I', meson.current_build_dir(),
  '-X', 'wraparound=False,cdivision=True',
  '-X', 'boundscheck=@0@,initializedcheck=@0@'.format(get_option('checked') ? 'True' : 'False'),
]

# These let sqrt and selections vectorise. Unlike fast-math, they reorder no sum and keep NaN.
c_args = cc.get_supported_arguments(
  '-fno-math-errno', '-fno-trapping-math', '-fopenmp-simd', '-ffp-contract=fast',
) + ['-DCYTHON_CCOMPLEX=0']

link_args = []
if is_mingw
  # GCC assumes a stack aligned for wide vectors, which Windows does not give it. This flag turns
  # the moves that would fault into unaligned ones. Without it, wide vectors are not safe.
  c_args += cc.first_supported_argument('-Wa,-muse-unaligned-vector-move', '-DCW_NO_DISPATCH')
  c_args += '-D_USE_MATH_DEFINES' # for M_PI, as Python.h includes math.h before Cython asks
  # Python does not search the PATH for libraries, so it would not find the compiler's own.
  link_args += '-static'
endif

# NumPy ships its samplers as a static library, so the built modules do not tie to its version.
numpy = run_command(
  py, '-c', 'import numpy; print(numpy.get_include())', check: true,
).stdout().strip()
numpy_samplers = declare_dependency(
  compile_args: ['-I' + numpy],
  dependencies: [
    cc.find_library('npyrandom', dirs: numpy / '..' / '..' / 'random' / 'lib'),
    cc.find_library('npymath', dirs: numpy / '..' / 'lib'),
  ],
)

# One copy of Cython's memoryview code, which would otherwise be half of each module's compile time.
utility = custom_target(
  output: '_cyutility.c',
  command: [meson.get_compiler('cython').cmd_array(), '-3', '--generate-shared', '@OUTPUT@'],
)
py.extension_module(
  '_cyutility',
  utility,
  c_args: c_args,
  link_args: link_args,
  install: true,
  subdir: 'casewise/_kernels',
)

# Each folder serves one feature, and these are its modules.
kernels = {
  'common': ['linalg', 'openmp', 'grouping'],
  'least_squares': ['basis'],
  'deletion': ['solve', 'additions', 'small_systems'],
  'nulls': ['null_draws', 'null_tail', 'replicates'],
  'robust': ['concentration'],
  'subsets': ['downdate', 'branching', 'enumeration', 'vector_sums'],
  'overturning': ['removal', 'residual_bound'],
  'families': ['glm', 'dispersion'],
  'equations': ['equation_rows', 'intervals'],
  'mixed': ['mixed_criterion', 'mixed_optimum', 'mixed_rows'],
  'generalised_mixed': ['glmm', 'quadrature', 'curvature', 'bfgs'],
  'crossed': ['blocked', 'blocked_criterion', 'blocked_units'],
  'correlated': ['patterns', 'gee'],
  'meta': ['linked_blocks'],
  'survival': ['cox', 'cox_draws', 'cox_rows', 'cox_tails', 'cox_units'],
  'growth': ['time_sets'],
  'many': ['tiles', 'many_tests'],
}
headers = include_directories(kernels.keys())
foreach folder, names : kernels
  destination = 'casewise/_kernels' / folder
  foreach name : names
    py.extension_module(
      name,
      folder / name + '.pyx',
      c_args: c_args,
      link_args: link_args,
      cython_args: cython_args,
      include_directories: headers,
      dependencies: [openmp, cc.find_library('m', required: false)] + (
        name in ['glm', 'glmm'] ? [numpy_samplers] : []
      ),
      install: true,
      subdir: destination,
    )
    py.install_sources(folder / name + '.pyi', subdir: destination)
  endforeach
  py.install_sources(folder / '__init__.py', subdir: destination)
endforeach
py.install_sources('__init__.py', subdir: 'casewise/_kernels')

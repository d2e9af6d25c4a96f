project(
  'casewise', 'c', 'cython',
  # R needs its version written out, so that file holds the only copy.
  version: run_command(
    find_program('python3', 'python'), '-c',
    'print(*(line.split()[1] for line in open("r/DESCRIPTION", encoding="utf-8") if line.startswith("Version:")))',
    check: true,
  ).stdout().strip(),
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'c_std=c11'],
)

py = import('python').find_installation(pure: false)
subdir('src/casewise/_kernels')

configure_file(
  input: 'src/casewise/_version.py.in',
  output: '_version.py',
  configuration: {'version': meson.project_version()},
  install_dir: py.get_install_dir() / 'casewise',
  install_tag: 'python-runtime',
)

install_subdir(
  'src/casewise',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_directories: ['_kernels'],
  exclude_files: ['_version.py', '_version.py.in'],
)

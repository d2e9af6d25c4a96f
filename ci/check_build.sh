#!/bin/sh
# Usage: check_build.sh plain|sanitized|no-openmp|avx2|oldest [PYTEST_ARGUMENT...]
# Builds casewise in another way, in an environment of its own, and runs the tests on that.
set -eu
cd "$(dirname "$0")/.."
kind=$1
shift
environment=.venv-$kind
export OPENBLAS_NUM_THREADS=1 OMP_WAIT_POLICY=passive
install() { ci/install.sh "$environment" -r ci/test_requirements.txt "$@"; }
case $kind in
plain) # for another compiler or Python, named by CC and PYTHON
  install '.[all]'
  ;;
sanitized) # bounds checks and AddressSanitizer, on the tests that reach the kernels
  install '.[all]' -Csetup-args=-Dchecked=true -Csetup-args=-Db_sanitize=address \
    -Csetup-args=-Db_lundef=false -Csetup-args=-Doptimization=1 -Csetup-args=-Ddebug=true
  # C++'s library must be there from the start too, for the sanitizer to follow its exceptions.
  LD_PRELOAD="$(cc -print-file-name=libasan.so) $(cc -print-file-name=libstdc++.so)"
  # Python frees little at exit, and its own allocator would hide small overruns.
  export LD_PRELOAD ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc
  [ $# -gt 0 ] || set -- --numprocesses 2 --dist worksteal tests/kernels tests/models/many \
    $(printf 'tests/models/test_%s.py ' against_r counts cox cox_rows crossed crossed_against_r crossed_refits gee glm gls) \
    $(printf 'tests/models/test_%s.py ' inputs least_squares likelihoods multilevel no_copy one_factor ordinal panels patterns) \
    $(printf 'tests/influence/test_%s.py ' audit cox_bound deletion directions growth invariance leave_one_out likelihood_bound) \
    $(printf 'tests/influence/test_%s.py ' many_clusters null overturn overturn_bound robust subsets) \
    tests/common/test_values.py tests/common/test_additions.py tests/common/test_same_results.py
  ;;
no-openmp) # nor any wide vectors, as on macOS
  install '.[all]' -Csetup-args=-Dopenmp=disabled -Csetup-args=-Dc_args=-DCW_NO_DISPATCH
  "$environment/bin/python" -c 'from casewise._kernels.common import openmp; assert not openmp.AVAILABLE'
  ;;
avx2) # the code that a processor without AVX-512 picks
  install '.[all]' '-Csetup-args=-Dc_args=-DCW_NO_DISPATCH -march=x86-64-v3'
  ;;
oldest) # the NumPy and SciPy that pyproject.toml names as its least, both to build and to run
  oldest=$(sed -n 's/^dependencies = //p' pyproject.toml | grep -oE '(numpy|scipy)>=[0-9.]+' | sed 's/>=/==/')
  install $oldest meson-python Cython ninja
  PATH=$PWD/$environment/bin:$PATH install $oldest --no-build-isolation '.[all]'
  ;;
*)
  sed -n 2p "$0" >&2
  exit 2
  ;;
esac
[ $# -gt 0 ] || set -- --numprocesses 2 --dist worksteal
"$environment/bin/python" -m pytest -q "$@"

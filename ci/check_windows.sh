#!/usr/bin/env bash
# Usage: check_windows.sh [PYTEST_ARGUMENT...]
# On Debian, cross-compiles casewise for 64-bit Windows with mingw-w64, and tests it under Wine.
# It needs micromamba, which installs a Python for Windows. Leave out the tests that start a Dask
# cluster: Dask waits for a coarse tick of the clock, and under Wine none ever comes.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$PWD/build/windows
root=$work/root
. ci/cross.sh
debian_packages gcc-mingw-w64-x86-64-win32 wine wine64

version=3.11
[ -f "$root/python.exe" ] || CONDA_OVERRIDE_WIN=10 micromamba create --quiet --yes \
  --prefix "$root" --platform win-64 --channel conda-forge python=$version
packages=$root/Lib/site-packages
# pip reads a package's conditions for this machine, so it misses those that only Windows needs.
# polars is left out, as it needs a system library that Wine 8 lacks.
wheels "$packages" --python-version $version --platform win_amd64 colorama tzdata

# Microsoft's C library, which comes with that Python, takes the place of Wine's imitation.
export WINEPREFIX="$work/wine" WINEDEBUG=-all WINEDLLOVERRIDES='ucrtbase=n,b;mscoree,mshtml='
export WINEPATH="Z:$root/Library/bin"
[ -d "$WINEPREFIX" ] || wine winecfg -v win10
trap 'wineserver --wait' EXIT

# Meson asks Python for its folders, and must hear them as this machine names them.
cat >"$work/python" <<SCRIPT
#!/bin/sh
wine "$root/python.exe" "\$@" </dev/null 2>&1 | sed -e 's,\\\\\\\\*,/,g' -e 's,[Zz]:/,/,g' -e 's,\\r,,'
SCRIPT
chmod +x "$work/python"

# Debian's compiler links the old msvcrt, but Python and NumPy's static libraries use the UCRT.
# The UCRT must come before mingwex, which has a second expm1.
x86_64-w64-mingw32-gcc -dumpspecs | sed 's/-lmsvcrt/-lucrt/g; s/-lmingwex/-lucrt &/g' >"$work/ucrt.specs"
cat >"$work/cross.ini" <<INI
[binaries]
c = ['x86_64-w64-mingw32-gcc', '-specs=$work/ucrt.specs', '-D_UCRT']
strip = 'x86_64-w64-mingw32-strip'
cython = 'cython'
python = '$work/python'
[built-in options]
c_args = ['-I$root/include']
[properties]
needs_exe_wrapper = true
[host_machine]
system = 'windows'
cpu_family = 'x86_64'
cpu = 'x86_64'
endian = 'little'
INI
build "$packages"

[ $# -gt 0 ] || set -- tests/kernels tests/common
# Under Wine, Python cannot start if its output is a file, so it is given a pipe.
wine "$root/python.exe" -m pytest -q "$@" </dev/null 2>&1 | cat

# shellcheck shell=sh disable=SC2154
# The steps that check_arm.sh and check_windows.sh share. Each sets $work, its own folder.
mkdir -p "$work"
export OPENBLAS_NUM_THREADS=1 OMP_WAIT_POLICY=passive

debian_packages() {
  dpkg -s "$@" >/dev/null 2>&1 && return
  [ "$(id -u)" = 0 ] || { echo "Install these Debian packages: $*" >&2; exit 1; }
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "$@" >/dev/null
}

# Usage: wheels FOLDER PIP_ARGUMENT...
# Installs the build's tools for this machine, and the tests' packages for the other one.
wheels() {
  PATH=$work/tools/bin:$PATH
  [ ! -d "$1/pytest" ] || return 0
  ci/install.sh "$work/tools" --no-compile meson ninja Cython scipy
  python -m pip install --quiet --disable-pip-version-check --no-compile --only-binary :all: \
    --target "$@" "$(python -m pip freeze | grep '^scipy==')" threadpoolctl lazy-loader \
    pandas formulaic pyarrow openpyxl defusedxml pyreadstat rdata charset-normalizer matplotlib \
    'dask[dataframe,distributed]' joblib hypothesis mpmath psutil pytest scikit-learn statsmodels
}

# Usage: build FOLDER MESON_ARGUMENT...
# Compiles with $work/cross.ini, on $JOBS cores or all of them, and installs casewise in FOLDER.
build() {
  site=$1
  shift
  [ -f "$work/build/build.ninja" ] || meson setup "$work/build" --cross-file "$work/cross.ini" \
    -Dpython.platlibdir="$site" -Dpython.purelibdir="$site" -Dpython.bytecompile=-1 "$@"
  meson compile -C "$work/build" -j "${JOBS:-0}"
  rm -rf "$site/casewise"
  meson install -C "$work/build" --no-rebuild --quiet
}

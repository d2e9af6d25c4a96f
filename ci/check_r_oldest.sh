#!/bin/sh
# Usage: check_r_oldest.sh R_ENVIRONMENT PYTHON_ENVIRONMENT
# Runs the R package's tests on the oldest R and reticulate that it declares. conda-forge has no
# limma, edgeR or DESeq2, and Debian 12 builds them for this same R, so they are tested here.
set -eu
debian=/usr/lib/R/site-library
packages="r-bioc-limma r-bioc-edger r-bioc-deseq2 r-cran-statmod"
if [ ! -d $debian/DESeq2 ] || [ ! -d $debian/edgeR ] || [ ! -d $debian/statmod ]; then
  if [ "$(id -u)" = 0 ] && grep -qs '^12' /etc/debian_version; then
    apt-get update -qq
    # shellcheck disable=SC2086
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends $packages > /dev/null
  else
    echo "The tests of Bioconductor's fits will skip. On Debian 12, install: $packages" >&2
  fi
fi
work=$PWD/build/r-oldest
PATH=$PWD/$1/bin:$PATH
export RETICULATE_PYTHON="$PWD/$2/bin/python" LANG=C.UTF-8
export R_LIBS="$work/library:$PWD/$1/lib/R/library"
if grep -qs '^Built: R 4\.2' $debian/limma/DESCRIPTION; then
  R_LIBS=$R_LIBS:$debian
  # Python would load the system's older OpenSSL first, and then DESeq2 could not load.
  export LD_PRELOAD="$PWD/$1/lib/libcrypto.so.3"
fi

rm -rf "$work"
mkdir -p "$work/library"
cp -R r "$work/casewise"
cd "$work"
R CMD INSTALL --no-docs casewise > install.log 2>&1 || { cat install.log; exit 1; }
cd casewise/tests
Rscript testthat.R > ../../tests.log 2>&1 || { cat ../../tests.log; exit 1; }
grep '^\[ FAIL' ../../tests.log | tail -n 1
[ -z "${LD_PRELOAD:-}" ] || ! grep 'test-many' ../../tests.log # none of those may skip

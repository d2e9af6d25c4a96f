#!/bin/sh
# Usage: check_r.sh R_ENVIRONMENT PYTHON_ENVIRONMENT WHEEL
# Lints the R package, and checks it as CRAN would, which runs its tests, examples and vignette.
set -eu
root=$PWD
work=$root/build/r
PATH=$root/$1/bin:$PATH
export RETICULATE_PYTHON="$root/$2/bin/python" CASEWISE_WHEEL="$root/$3" LANG=C.UTF-8
export R_LIBS="$work/library" R_PROFILE_USER="$work/profile.R"
# These parts of the check would ask the network, and say nothing about the package.
export _R_CHECK_CRAN_INCOMING_REMOTE_=false _R_CHECK_SYSTEM_CLOCK_=false
# conda-forge lacks the packages of Bioconductor, which check_r_oldest.sh tests.
export _R_CHECK_FORCE_SUGGESTS_=false

rm -rf "$work"
mkdir -p "$R_LIBS" "$work/repository/src/contrib"
: > "$work/repository/src/contrib/PACKAGES"
echo "options(repos = c(CRAN = 'file://$work/repository'))" > "$R_PROFILE_USER"
cp -R r "$work/casewise"
cd "$work"

R CMD INSTALL --no-docs casewise > install.log 2>&1 || { cat install.log; exit 1; }
Rscript -e 'found <- lintr::lint_package("casewise"); print(found); quit(status = length(found) > 0)'
Rscript -e 'suppressMessages(roxygen2::roxygenise("casewise", load_code = "installed"))'
diff -r casewise/man "$root/r/man" && diff casewise/NAMESPACE "$root/r/NAMESPACE" ||
  { echo "The help pages are out of date. Copy them from $work/casewise." >&2; exit 1; }

R CMD build casewise
R CMD check --as-cran --no-manual casewise_*.tar.gz || { cat casewise.Rcheck/tests/*.fail; exit 1; }
grep '^\[ FAIL' casewise.Rcheck/tests/testthat.Rout | tail -n 1
! grep -E '^Status:.*(ERROR|WARNING)' casewise.Rcheck/00check.log

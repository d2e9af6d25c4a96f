#!/bin/sh
# Usage: lint.sh ENVIRONMENT
set -eu
PATH=$(cd "$1/bin" && pwd):$PATH  # cython-lint looks for pycodestyle there
ruff check .
ruff format --check .
cython-lint src/casewise/_kernels/*/*.pyx src/casewise/_kernels/*/*.pxd
mypy
PYTHONPATH=src lint-imports --no-cache --no-logo

actionlint=build/actionlint/bin/actionlint
if [ ! -x $actionlint ] && command -v micromamba >/dev/null; then
  micromamba create --quiet --yes --prefix "$PWD/build/actionlint" --channel conda-forge actionlint
fi
if [ -x $actionlint ]; then
  $actionlint .github/workflows/*.yml
else
  echo "The workflows were not linted. Install micromamba, which installs actionlint." >&2
fi

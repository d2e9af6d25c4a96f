#!/bin/sh
# Usage: lint.sh ENVIRONMENT
set -eu
PATH=$(cd "$1/bin" && pwd):$PATH  # cython-lint looks for pycodestyle there
ruff check .
ruff format --check .
cython-lint src/casewise/_kernels/*/*.pyx src/casewise/_kernels/*/*.pxd
mypy
PYTHONPATH=src lint-imports --no-cache --no-logo

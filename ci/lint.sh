#!/bin/sh
# Usage: lint.sh ENVIRONMENT
set -eu
bin=$1/bin
"$bin/ruff" check .
"$bin/ruff" format --check .
"$bin/cython-lint" src/casewise/_kernels/*.pyx src/casewise/_kernels/*.pxd
"$bin/mypy"

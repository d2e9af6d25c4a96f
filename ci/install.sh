#!/bin/sh
# Usage: install.sh ENVIRONMENT PIP_ARGUMENT...
# A real install, not an editable one, which would hide files that the wheel lacks.
set -eu
environment=$1
shift
[ -x "$environment/bin/pip" ] || "${PYTHON:-python3}" -m venv "$environment"
echo "Building casewise in $environment; this takes a few minutes." >&2
"$environment/bin/python" -m pip install --quiet "$@"

#!/bin/sh
# Usage: install.sh ENVIRONMENT PIP_ARGUMENT...
set -eu
environment=$1
shift
[ -x "$environment/bin/pip" ] || "${PYTHON:-python3}" -m venv "$environment"
# pip would keep an older build that has the same version.
"$environment/bin/python" -m pip uninstall --quiet --quiet --yes casewise
"$environment/bin/python" -m pip install --quiet --disable-pip-version-check "$@"

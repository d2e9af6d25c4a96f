#!/bin/sh
# Usage: check_install.sh SOURCE [EXTRAS]
# Installs a wheel, an sdist or a git URL into a clean environment outside the checkout, and runs it.
set -eu
case $1 in *://*) source=$1 ;; *) source=$(realpath "$1") ;; esac
ci=$(cd "$(dirname "$0")" && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
"$ci/install.sh" env "$source"
env/bin/casewise demo | grep -q "4 of 101 countries stand apart"
env/bin/python - <<'PYTHON'
import importlib.util
from pathlib import Path

import casewise
from casewise import *

package = Path(casewise.__file__).parent
assert not importlib.util.find_spec("pandas")
assert (package / "py.typed").exists() and (package / "datasets" / "SOURCES.md").exists()
kernels = {path.name.split(".")[0] for path in package.glob("_kernels/*/*.so")}
stubs = {path.stem for path in package.glob("_kernels/*/*.pyi")}
assert stubs and kernels == stubs, kernels ^ stubs
PYTHON
if env/bin/casewise demo --output report.html 2>error; then exit 1; fi
grep -q 'pip install ".\[plot\]"' error
if [ $# -gt 1 ]; then
  env/bin/python -m pip install --quiet --disable-pip-version-check "casewise[$2]"
  env/bin/casewise demo --quiet --output report.html
  env/bin/casewise demo --quiet --output countries.parquet
  env/bin/casewise screen countries.parquet "cd ~ leverage" --output screened | grep -q "101 rows"
fi
echo "$1 installs and runs${2:+, without extras and with [$2]}."

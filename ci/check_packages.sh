#!/bin/sh
# The committed source as an sdist, as a wheel built from that, and from git: each must install.
set -eu
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
ci/install.sh "$scratch/env" build
"$scratch/env/bin/python" -m build --outdir "$scratch" . >"$scratch/log" || { cat "$scratch/log"; exit 1; }
for source in "$scratch"/*.whl "$scratch"/*.tar.gz "git+file://$PWD"; do
  ci/check_install.sh "$source" all
done

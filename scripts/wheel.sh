#!/usr/bin/env bash
# Build a wheel of the last commit, install it afresh, and run a fit outside the checkout.
# Needs the tools in .ci/requirements.txt. The repaired wheel is left in wheelhouse/.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

# With no flags, `build` makes the sdist and then builds the wheel from it.
python -m build --outdir dist "$root" >build.log 2>&1 || { cat build.log; exit 1; }
auditwheel repair --wheel-dir repaired dist/*.whl
abi3audit --strict repaired/*.whl
python -m venv env
env/bin/pip install --quiet repaired/*.whl
env/bin/python "$root/examples/quickstart.py"
mkdir -p "$root/wheelhouse" && cp repaired/*.whl "$root/wheelhouse"

#!/usr/bin/env bash
# Install the last commit in both ways that users do, and run a fit outside the checkout.
# Needs the tools in .ci/requirements.txt. The repaired wheel is left in wheelhouse/.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'wait; rm -rf "$work"' EXIT
cd "$work"

install_and_fit() {
    python -m venv "$1"
    "$1/bin/pip" install --quiet "$2"
    "$1/bin/python" "$root/examples/quickstart.py"
}

install_and_fit from-git "git+file://$root" >git.log 2>&1 &
from_git=$!

# With no flags, `build` makes the sdist and then builds the wheel from it.
python -m build --outdir dist "$root" >build.log 2>&1 || { cat build.log; exit 1; }
auditwheel repair --wheel-dir repaired dist/*.whl
install_and_fit from-wheel repaired/*.whl
mkdir -p "$root/wheelhouse" && cp repaired/*.whl "$root/wheelhouse"

wait $from_git || { cat git.log; exit 1; }
echo "the wheel and the git install both work"

#!/usr/bin/env bash
# Run the tests where CI does not: scripts/portability.sh [check...]
#
#   git                      an install from the repository's URL
#   python3.12, python3.13   one wheel, built here, on those interpreters from the PATH
#   oldest                   the oldest NumPy and SciPy that pyproject.toml declares
#   clang                    built with Clang
#   no-avx                   an emulated x86-64 processor without AVX; needs qemu-user
#   sanitizers               AddressSanitizer and UBSan, with Cython's bounds checks on
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
export PIP_COMPILE=false
unset PYTHONDONTWRITEBYTECODE

# install PYTHON [more for pip]: the package from source, with its tests' dependencies
install() {
    "$1" -m venv --clear env
    env/bin/pip install --quiet "$root[test]" "${@:2}"
}

# The same from one wheel, which is built once.
install_wheel() {
    [ -d wheels ] || python3 -m pip wheel --quiet --no-deps --wheel-dir wheels "$root"
    "$1" -m venv --clear env
    env/bin/pip install --quiet "$(echo wheels/*.whl)[test]" "${@:2}"
}

# The page on curves needs samplers that only CI installs.
pytest=(env/bin/python -m pytest -q -p no:cacheprovider -m 'slow or not slow'
    --deselect 'tests/test_docs.py::test_snippets[curves.md]')
[ $# -gt 0 ] || set -- git python3.12 python3.13 oldest clang no-avx sanitizers

for check; do
    echo "== $check"
    case $check in
    git)
        python3 -m venv --clear env
        env/bin/pip install --quiet "git+file://$root"
        env/bin/python "$root/examples/quickstart.py"
        ;;
    python3.*)
        install_wheel "$check"
        "${pytest[@]}" -n 2 "$root/tests"
        ;;
    oldest)
        floors=$(grep '^dependencies' "$root/pyproject.toml" | grep -o '[a-z]*>=[0-9.]*' | tr '>' '=')
        install_wheel python3 $floors 'pyarrow<21'  # the newest need NumPy 2 without declaring it
        env/bin/python -c 'import markovgls; markovgls.show_config()'
        "${pytest[@]}" -n 2 "$root/tests"
        ;;
    clang)
        CC=clang install python3
        "${pytest[@]}" -n 2 "$root/tests"
        ;;
    no-avx)
        install_wheel python3
        emulate=(qemu-x86_64 -cpu Nehalem)
        "${emulate[@]}" env/bin/python -c 'import markovgls; markovgls.show_config()' | grep 'SIMD *baseline'
        "${emulate[@]}" "${pytest[@]}" "$root"/tests/{test_factor,engines/test_state}.py \
            -k '(dense_algebra or choleskys or the_gradient) and (composite or flicker)'
        ;;
    sanitizers)
        CC=gcc install python3 -Csetup-args=-Db_sanitize=address,undefined -Csetup-args=-Db_lundef=false \
            -Csetup-args=-Doptimization=1 -Csetup-args=-Ddebug=true -Csetup-args=-Dboundscheck=true
        runtime="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)"
        # The tests left out measure time or memory, or link to the library, which this build lacks.
        LD_PRELOAD=$runtime ASAN_OPTIONS=detect_leaks=0 UBSAN_OPTIONS=halt_on_error=1 \
            "${pytest[@]}" -n 2 --capture=sys "$root/tests" \
            -k 'not (interrupt or memory_does_not_grow or cap_of_the_process or main_program)'
        ;;
    *)
        echo "unknown check: $check" >&2
        exit 2
        ;;
    esac
done

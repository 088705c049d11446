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

install() {
    "$1" -m venv --clear env
    env/bin/pip install --quiet "$root[test]" "${@:2}"
}

pytest=(env/bin/python -m pytest -q -p no:cacheprovider)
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
        [ -d wheels ] || python3 -m pip wheel --quiet --no-deps --wheel-dir wheels "$root"
        "$check" -m venv --clear env
        env/bin/pip install --quiet "$(echo wheels/*.whl)[test]"
        "${pytest[@]}" -n 2 "$root/tests"
        ;;
    oldest)
        floors=$(grep '^dependencies' "$root/pyproject.toml" | grep -o '[a-z]*>=[0-9.]*' | tr '>' '=')
        install python3 $floors 'pyarrow<21'  # the newest need NumPy 2 without declaring it
        env/bin/python -c 'import markovgls; markovgls.show_config()'
        "${pytest[@]}" -n 2 "$root/tests"
        ;;
    clang)
        CC=clang install python3
        "${pytest[@]}" -n 2 "$root/tests"
        ;;
    no-avx)
        install python3
        emulate=(qemu-x86_64 -cpu Nehalem)
        "${emulate[@]}" env/bin/python -c 'import markovgls; markovgls.show_config()' | grep 'SIMD *baseline'
        "${emulate[@]}" "${pytest[@]}" "$root"/tests/test_{factor,fit}.py -k 'dense_algebra or sizes'
        ;;
    sanitizers)
        CC=gcc install python3 -Csetup-args=-Db_sanitize=address,undefined -Csetup-args=-Db_lundef=false \
            -Csetup-args=-Doptimization=1 -Csetup-args=-Ddebug=true -Csetup-args=-Dboundscheck=true
        runtime="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)"
        # The tests left out measure time or memory, or start other programs.
        for path in $(env LD_PRELOAD="$runtime" ASAN_OPTIONS=detect_leaks=0 env/bin/python -c \
            'from markovgls._runtime.dispatch import SUPPORTED; print(*SUPPORTED)'); do
            LD_PRELOAD=$runtime ASAN_OPTIONS=detect_leaks=0 UBSAN_OPTIONS=halt_on_error=1 \
                MARKOVGLS_SIMD=$path "${pytest[@]}" -n 2 --capture=sys "$root/tests" \
                -k 'not (test_process or test_docs or cluster or example or program)'
        done
        ;;
    *)
        echo "unknown check: $check" >&2
        exit 2
        ;;
    esac
done

#!/usr/bin/env bash
# Cross-compile for arm64 and run the numerical tests under qemu-user. For Debian 12, as root.
#
# Debian's arm64 Python is unpacked into a folder of its own, so the machine's packages stay as
# they are. NumPy and SciPy are the aarch64 wheels. Arguments go to pytest.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

packages=(gcc-aarch64-linux-gnu qemu-user)
dpkg -s "${packages[@]}" >/dev/null 2>&1 || (apt-get update -qq && apt-get install -y -qq "${packages[@]}")

mkdir -p apt/{lists,cache/archives}/partial system && touch apt/status
apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o APT::Sandbox::User=root
    -o "Dir::State::Lists=$work/apt/lists" -o "Dir::Cache=$work/apt/cache"
    -o "Dir::State::Status=$work/apt/status")
"${apt[@]}" update
"${apt[@]}" install -y --download-only --no-install-recommends python3.11 libpython3.11-dev libstdc++6
for package in apt/cache/archives/*.deb; do dpkg -x "$package" system; done

python3 -m venv tools && tools/bin/pip install --quiet meson ninja Cython
export PATH=$work/tools/bin:$PATH
site=$work/system/usr/local/lib/python3.11/dist-packages
pip install --quiet --target "$site" --only-binary :all: --python-version 3.11 \
    --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 \
    numpy scipy pytest pytest-xdist mpmath

cat >python <<END
#!/bin/sh
PYTHONHOME=$work/system/usr exec qemu-aarch64 -cpu cortex-a72 -L $work/system -0 $work/python \\
    $work/system/usr/bin/python3.11 "\$@"
END
chmod +x python
cat >cross.ini <<END
[binaries]
c = 'aarch64-linux-gnu-gcc'
ar = 'aarch64-linux-gnu-ar'
strip = 'aarch64-linux-gnu-strip'
cython = 'cython'
python = '$work/python'
[built-in options]
c_args = ['-idirafter', '$work/system/usr/include']
[host_machine]
system = 'linux'
cpu_family = 'aarch64'
cpu = 'aarch64'
endian = 'little'
END
meson setup build "$root" --cross-file cross.ini -Dpython.platlibdir="$site" \
    -Dpython.purelibdir="$site" >setup.log || { cat setup.log; exit 1; }
meson install -C build --quiet

echo "fused NEON instructions: $(aarch64-linux-gnu-objdump -d "$site"/markovgls/_kernels/baseline*.so |
    grep -c 'fml[as].*\.2d')"
./python -m markovgls
cd "$root"
# Emulation is slow, so by default the largest cases are left out, and space has only a few.
chosen='((test_factor or test_state) and not (drift or ljung or threads or sizes or long_series'
chosen+=' or every_width))'
chosen+=' or (every_function and not 300) or (exact_route and 40)'
chosen+=' or in_the_angle or (exact_rows and False and tied) or (test_prediction and full_order)'
chosen+=' or test_climber or compiled_passes or (lagged_products and seasonal)'
[ $# -gt 0 ] || set -- tests/test_factor.py tests/engines/test_{state,space}.py \
    tests/prediction/test_prediction.py tests/estimation/test_steps.py \
    tests/kernels/test_{native,climber}.py -k "$chosen"
"$work/python" -m pytest -q -p no:cacheprovider "$@"

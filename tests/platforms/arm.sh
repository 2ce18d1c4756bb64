#!/usr/bin/env bash
# Cross-builds the checkout for 64-bit ARM Linux, and runs Python with it under QEMU.
#
# Usage: arm.sh [Python's arguments ...], from an environment with the build tools.
# It needs Debian's gcc-aarch64-linux-gnu, libc6-dev-arm64-cross and qemu-user. All
# else is unpacked under build/arm, so the system is not changed.
set -euo pipefail
cd "$(dirname "$0")/../.."
unset PYTHONPATH
arm=$PWD/build/arm
root=$arm/root
site=$root/usr/lib/python3/dist-packages

for tool in aarch64-linux-gnu-gcc qemu-aarch64; do
    command -v $tool > /dev/null || {
        echo "$tool is missing: apt-get install gcc-aarch64-linux-gnu" \
            "libc6-dev-arm64-cross qemu-user" >&2
        exit 2
    }
done

unpack_python() {
    mkdir -p "$arm"/apt/{lists,archives}/partial "$root"
    touch "$arm/apt/status"
    local apt=(
        apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64
        -o Dir::State="$arm/apt" -o Dir::State::status="$arm/apt/status"
        -o Dir::Cache="$arm/apt"
    )
    "${apt[@]}" update
    "${apt[@]}" install --download-only --no-install-recommends \
        python3 libpython3-dev libstdc++6
    for package in "$arm"/apt/archives/*.deb; do
        dpkg-deb --extract "$package" "$root"
    done

    # This script is sys.executable, so the tests can start interpreters of their own.
    # The Neoverse N1 is Graviton 2's core.
    cat > "$arm/python" << EOF
#!/bin/sh
exec qemu-aarch64 -cpu neoverse-n1 -L "$root" -E PYTHONHOME="$root/usr" \\
    -0 "$arm/python" "$root/usr/bin/python3" "\$@"
EOF
    chmod +x "$arm/python"
}

install_wheels() {
    local version
    version=$("$arm/python" -c 'import sys; print(*sys.version_info[:2], sep=".")')
    # Cython reads the .pxd files of this machine's NumPy and SciPy, so they must match.
    python -P -m pip install --quiet --no-compile --upgrade --target "$site" \
        --python-version "$version" --only-binary :all: \
        --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 \
        $(python -P -m pip list --format freeze | grep -E '^(numpy|scipy)==') \
        pytest hypothesis cvxpy pandas scikit-learn narwhals
    # Byte-compiling is much quicker here than under emulation.
    python -P -m compileall -q -x '/tests?/' "$root/usr/lib/python$version" "$site" \
        > /dev/null || true
}

if [ ! -f "$arm/cross.ini" ]; then
    unpack_python
    install_wheels
    cat > "$arm/cross.ini" << EOF
[binaries]
c = 'aarch64-linux-gnu-gcc'
strip = 'aarch64-linux-gnu-strip'
python = '$arm/python'

[built-in options]
c_args = ['-idirafter', '$root/usr/include']
b_ndebug = 'if-release'
python.platlibdir = '$site'
python.purelibdir = '$site'
python.bytecompile = '-1'

[host_machine]
system = 'linux'
cpu_family = 'aarch64'
cpu = 'aarch64'
endian = 'little'
EOF
fi

[ -f "$arm/meson/build.ninja" ] || meson setup --cross-file "$arm/cross.ini" "$arm/meson"
meson install --quiet --only-changed -C "$arm/meson"
export OPENBLAS_NUM_THREADS=1
exec "$arm/python" -P "$@"

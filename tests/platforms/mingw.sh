#!/usr/bin/env bash
# Compiles every kernel for 64-bit Windows with MinGW; a warning is an error. That
# covers the hand-written C, with its Windows branches. Nothing is linked or run.
#
# Usage: mingw.sh BUILD_FOLDER, where meson has built the checkout for this machine.
# It needs Debian's gcc-mingw-w64-x86-64-win32.
set -euo pipefail
built=$(cd "$1" && pwd)
cd "$(dirname "$0")/../.."
mingw=$PWD/build/mingw
compiler=x86_64-w64-mingw32-gcc
command -v $compiler > /dev/null || {
    echo "$compiler is missing: apt-get install gcc-mingw-w64-x86-64-win32" >&2
    exit 2
}

[ -d "$mingw/numpy" ] || python -P -m pip install --quiet --no-compile --target "$mingw" \
    --platform win_amd64 --only-binary :all: \
    "$(python -P -m pip list --format freeze | grep '^numpy==')"

# Python's headers are the same on every platform, but for pyconfig.h.
rm -rf "$mingw/include"
cp -rL "$(python -P -c 'import sysconfig; print(sysconfig.get_path("include"))')" \
    "$mingw/include"
cp tests/platforms/windows_pyconfig.h "$mingw/include/pyconfig.h"

find "$built/fusedprox" -maxdepth 2 -name '*.c' -not -path '*.p/*' -print0 |
    xargs -0 -n 1 -P "$(nproc)" $compiler -c -o /dev/null -std=c11 -Wall -Werror \
        -DNPY_NO_DEPRECATED_API=NPY_1_7_API_VERSION -I fusedprox/_kernels \
        -isystem "$mingw/include" -isystem "$mingw/numpy/_core/include"
echo "every kernel compiles with $($compiler --version | head -n 1)"

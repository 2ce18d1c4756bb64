#!/usr/bin/env bash
# Installs the committed tree into a new environment outside the checkout, then runs the
# main job and a cimport there.
#
# Usage: check_route.sh sdist|wheel|git [options for pip's build ...]
# With KEEP_WHEEL set, the route "wheel" leaves its wheel in that folder.
set -euo pipefail
route=$1
shift
checkout=$(cd "$(dirname "$0")/../.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
"${PYTHON:-python3}" -m venv venv
export PATH="$scratch/venv/bin:$PATH"

make_sdist() {
    pip install --quiet build
    python -m build --sdist --outdir dist "$checkout" > build.log || { cat build.log; exit 1; }
}

case $route in
    sdist)
        make_sdist
        pip install --quiet "$@" dist/*.tar.gz
        ;;
    wheel)
        make_sdist
        pip wheel --quiet --no-deps --wheel-dir dist "$@" dist/*.tar.gz
        pip install --quiet dist/*.whl
        [ -z "${KEEP_WHEEL:-}" ] || cp dist/*.whl "$KEEP_WHEEL"
        ;;
    git)
        pip install --quiet "$@" "git+file://$checkout"
        ;;
    *)
        echo "unknown route '$route': use sdist, wheel or git" >&2
        exit 2
        ;;
esac

cp "$checkout"/tests/packaging/{main_job.py,client.pyx} .
python main_job.py
pip install --quiet Cython setuptools
CFLAGS=-O0 cythonize --quiet --inplace client.pyx > client.log 2>&1 || { cat client.log; exit 1; }
PYTHONPATH=. python -c "import client"
echo "route $route: the main job and a cimport work on $(python -V)"

# Shared by the scripts in this folder.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

ROOT=$PWD
PYTHON=${PYTHON:-python3}
JOBS=${JOBS:-$(nproc)}
export CMAKE_BUILD_PARALLEL_LEVEL=$JOBS PIP_DISABLE_PIP_VERSION_CHECK=1
export ARPANEL_WERROR=ON
unset PYTHONPATH ARPANEL_ISA ARPANEL_NUM_THREADS

SCRATCH=$(mktemp -d)
trap 'rm -rf "$SCRATCH"' EXIT

step() { printf '\n== %s (at %d s)\n' "$1" "$SECONDS"; }
fail() { echo "FAILED: $1" >&2; exit 1; }

# Sets EIGEN to the pinned headers, and has CMake and Ninja come from the build environment.
use_build_tools() {
  make --silent .venv-build/ready
  EIGEN=$(.venv-build/bin/python cmake/pinned_eigen.py)
  export CMAKE_GENERATOR=Ninja
}
cmake() { PATH="$ROOT/.venv-build/bin:$PATH" "$ROOT/.venv-build/bin/cmake" "$@"; }

#!/usr/bin/env bash
# Supplies what pip cannot, for the tests marked `physics`: a recent LLVM for Sionna RT, and
# Geant4's data in .physics/. A step that is already done is skipped.
set -euo pipefail

root=$(cd "$(dirname "$0")/../.." && pwd)
python=${PYTHON:-$root/.venv/bin/python}
export GEANT4_DATA_DIR=${GEANT4_DATA_DIR:-$root/.physics/geant4/share/Geant4/data}

# Fails with the problem's own message, if it lacks something.
ready() {
    "$python" - <<END
from simwright.core.errors import InputError
from simwright.problems.$1.problem import requirements

try:
    requirements()
except InputError as error:
    raise SystemExit(error)
END
}

if ! ready antenna 2>/dev/null && command -v apt-get >/dev/null; then
    as_root() { if [[ $EUID -eq 0 ]]; then "$@"; else sudo "$@"; fi; }
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq libllvm19 >/dev/null
fi
ready antenna

if ! ready muon 2>/dev/null && command -v micromamba >/dev/null; then
    read -ra packages < <("$python" -c \
        'from simwright.problems.muon.problem import DATA_PACKAGES; print(DATA_PACKAGES)')
    rm -rf "$root/.physics/geant4"
    micromamba create --yes --quiet --prefix "$root/.physics/geant4" \
        --override-channels --channel conda-forge "${packages[@]}"
fi
ready muon

#!/usr/bin/env bash
# Puts llama.cpp's server and a small converted model in .live/, for the tests marked `live`.
# A step that is already done is skipped. PYTHON names an interpreter that has the `live` extra.
set -euo pipefail

root=$(cd "$(dirname "$0")/../.." && pwd)
live=$root/.live
python=${PYTHON:-$root/.venv/bin/python}
mkdir -p "$live"

if [[ ! -x $live/llama-server ]]; then
    if server=$(command -v llama-server); then
        ln -sf "$server" "$live/llama-server"
    elif command -v micromamba >/dev/null; then
        rm -rf "$live/llama"
        micromamba create --yes --quiet --prefix "$live/llama" \
            --override-channels --channel conda-forge 'llama.cpp=*=cpu*'
        ln -sf llama/bin/llama-server "$live/llama-server"
    else
        echo "The live tests need llama.cpp. Put its llama-server on PATH, or install" \
            "micromamba so that this script can fetch it." >&2
        exit 1
    fi
fi

if [[ ! -f $live/model.gguf ]]; then
    if ! "$python" -c 'import gguf, huggingface_hub, safetensors' 2>/dev/null; then
        echo "The model's converter needs the live extra: $python -m pip install -e '.[live]'" >&2
        exit 1
    fi
    "$python" "$root/tests/live/fetch_model.py" "$live/model.gguf"
fi

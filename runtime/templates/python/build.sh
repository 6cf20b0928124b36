#!/bin/sh
# Builds <this folder's name>.wasm.
set -eu
cd "$(dirname "$0")"
PATH="$PWD/.venv/bin:$PATH"
if ! command -v componentize-py >/dev/null; then
    python3 -m venv .venv
    .venv/bin/pip install --quiet --disable-pip-version-check componentize-py==0.25.1
fi
componentize-py --wit-path wit --world authenticator componentize prelude --output "$(basename "$PWD").wasm"

#!/bin/sh
# Builds <this folder's name>.wasm.
set -eu
cd "$(dirname "$0")"
PATH="$PWD/.venv/bin:$PATH"

pip_install() {
    [ -x .venv/bin/pip ] || python3 -m venv .venv
    .venv/bin/pip install --quiet --disable-pip-version-check "$@"
}
command -v componentize-py >/dev/null || pip_install componentize-py==0.25.1
if grep -Eqs '^[[:space:]]*[^#[:space:]]' requirements.txt; then
    pip_install --requirement requirements.txt
fi

# componentize-py follows no symbolic link, so it gets a copy of the SDK.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
mkdir -p "$scratch/sdk" "$scratch/lib/site-packages"
cp -RL portcullis "$scratch/sdk"

# Without VIRTUAL_ENV, it would build in whatever packages this machine has.
if [ -d .venv ]; then packages=$PWD/.venv; else packages=$scratch; fi
VIRTUAL_ENV=$packages RUST_BACKTRACE=0 componentize-py --wit-path wit --world configured-authenticator \
    componentize portcullis._guest --python-path "$scratch/sdk" --python-path . --output "$(basename "$PWD").wasm"

#!/bin/sh
# Builds <this folder's name>.wasm.
set -eu
cd "$(dirname "$0")"
PATH="$PWD/node_modules/.bin:$PATH"
command -v jco >/dev/null || npm install --no-audit --no-fund --no-update-notifier
jco componentize guest.js --wit wit --world-name authenticator --disable fetch-event --out "$(basename "$PWD").wasm"

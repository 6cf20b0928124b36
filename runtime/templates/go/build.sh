#!/bin/sh
# Builds <this folder's name>.wasm: a core module, which Portcullis wraps when it loads it.
set -eu
cd "$(dirname "$0")"
GOOS=wasip1 GOARCH=wasm go build -buildmode=c-shared -buildvcs=false -trimpath -o "$(basename "$PWD").wasm" .

#!/bin/sh
set -eu
cd "$(dirname "$0")"
jco componentize guest.js --wit wit --world-name authenticator --disable fetch-event --out wasi-http.wasm

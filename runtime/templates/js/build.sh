#!/bin/sh
# Builds <this folder's name>.wasm.
set -eu
cd "$(dirname "$0")"
# Where componentize-qjs is on the path, the packages beside it will do, if they are the pinned versions.
if tool=$(command -v componentize-qjs); then export NODE_PATH="${tool%/*}/.."; fi
node --input-type=commonjs --eval '
  const pinned = require("./package.json").devDependencies;
  for (const name of ["componentize-qjs", "core-js", "esbuild"]) {
    if (require(`${name}/package.json`).version !== pinned[name]) process.exit(1);
  }' 2>/dev/null || npm install --include=dev --no-audit --no-fund --no-update-notifier
node portcullis/build.js "$(basename "$PWD").wasm"

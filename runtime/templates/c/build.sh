#!/bin/sh
# Builds <this folder's name>.wasm: a core module, which Portcullis wraps when it loads it.
set -eu
cd "$(dirname "$0")"
if [ -n "${WASI_SDK_PATH:-}" ]; then
    set -- "$WASI_SDK_PATH/bin/clang" --target=wasm32-wasip1
else
    set -- "$(command -v clang-19 || echo clang)" --target=wasm32-wasi
fi
# With the stack first, overflowing it traps instead of overwriting data.
"$@" -O2 -Wall -Wextra -Werror -mexec-model=reactor -Wl,--stack-first,--strip-debug \
    -o "$(basename "$PWD").wasm" ./*.c

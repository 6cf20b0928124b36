#!/bin/sh
# Builds <this folder's name>.wasm.
set -eu
cd "$(dirname "$0")"
target=${WASM_TARGET:-wasm32-wasip2}
# A small stack, and memory that need not grow, make a fresh instance cheaper.
flags="-Clink-arg=-zstack-size=131072 -Clink-arg=--initial-heap=131072"
# Keeps this machine's paths out of panic messages.
for sources in "${CARGO_HOME:-$HOME/.cargo}"/registry/src/*; do flags="$flags --remap-path-prefix=$sources=crates"; done
# Where projects share a target folder, cargo would take another one's newer build for this one's.
touch src/lib.rs

if [ -d "$(rustc --print sysroot)/lib/rustlib/$target" ]; then
    RUSTFLAGS=$flags cargo build --release --target "$target"
elif debian_rustc=$(dpkg -L rustc-web 2>/dev/null | grep 'bin/rustc$'); then
    # Without rustup's target: Debian's compiler, with std built from source.
    if [ "$target" = wasm32-wasip2 ]; then
        target=wasm32-wasip1
        flags="$flags -Clink-self-contained=no -L/usr/lib/wasm32-wasi"
    fi
    flags="$flags -Clinker=wasm-ld-19"
    RUSTC_BOOTSTRAP=1 RUSTC=$debian_rustc RUSTFLAGS=$flags \
        cargo build --release --target "$target" -Zbuild-std=std,panic_abort
else
    echo "Rust cannot build WebAssembly yet. Run: rustup target add $target" >&2
    exit 1
fi
cp "${CARGO_TARGET_DIR:-target}/$target/release/guest.wasm" "$(basename "$PWD").wasm"

# `cargo build` and `cargo test` need only Rust and a C compiler. The rest needs `.ci/install` first.

set shell := ["bash", "-euo", "pipefail", "-c"]

tools := ". .ci/env;"
target := env("CARGO_TARGET_DIR", justfile_directory() / "target")
release := "PORTCULLIS_BIN=" + quote(target / "release/portcullis")

[private]
default:
    @just --list

# Serve with the API-key guest in the chain
run:
    cargo run --release -- serve --config guests/api-key/portcullis.yaml

# Unit, library and black-box tests
test:
    cargo test

# Build every example guest from source, the committed one included
guests:
    {{ tools }} export CARGO_TARGET_DIR=$PORTCULLIS_TOOLS/guest-target; \
    WASM_TARGET=wasm32-unknown-unknown guests/api-key/build.sh; \
    jco new guests/api-key/api-key.wasm -o guests/api-key/api-key.wasm; \
    chmod -x guests/api-key/api-key.wasm; \
    test "$(wc -c < guests/api-key/api-key.wasm)" -lt 100000; \
    for guest in guests/{htpasswd,introspection,jwt,signed-request,signed-ticket,spiffe,trusted-network} tests/guests/*; do $guest/build.sh; done

# Tests against real proxies, databases, clients, a broker and a browser; run `just guests` first
interop *args: all-features examples
    {{ tools }} cd tests/interop; pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder --durations 10 {{ args }}

[private]
all-features:
    cargo build --all-features

[private]
examples:
    {{ tools }} cargo test --locked --manifest-path examples/Cargo.toml --target-dir "$PORTCULLIS_TOOLS/examples-target"

# Formatters, linters and type checkers, for every language
lint:
    .ci/lint

# A tarball and a wheel in dist/; needs only Rust, a C compiler, Python and maturin
dist:
    {{ tools }} .ci/dist

# Build and run the container image, on stand-ins for its base images; needs root, buildah and debootstrap
check-image:
    .ci/check-image

# Each cargo feature alone, the public API against the released one, and each way to install
release-checks:
    .ci/release-checks

# Rewrite the listing after a deliberate change to the public API
public-api:
    {{ tools }} python .ci/public_api.py > tests/fixtures/public-api.txt

# bench-http is last, because it replaces the binary with one that has no Kafka.
[doc("Every benchmark; needs two idle cores and about half an hour after the builds")]
bench: bench-costs bench-cluster bench-http

# In process: any of `tokens`, `guests` and `scale`
bench-costs *names: bench-parts
    PYTHON_GUEST={{ target }}/bench/python/python.wasm cargo bench --all-features --bench costs -- {{ names }}

# Beside Envoy: any of the functions in tests/bench/http_bench.py
bench-http *names: bench-parts
    cargo build --release
    {{ tools }} {{ release }} PYTHONPATH=tests/interop python tests/bench/http_bench.py {{ names }}

# On PostgreSQL and Kafka: `revocation_spread` or `kafka`
bench-cluster *names: bench-parts
    {{ tools }} {{ release }} PYTHONPATH=tests/interop python tests/bench/cluster_bench.py {{ names }}

[private]
bench-parts:
    cargo build --release --all-features --bin portcullis --example peers --bench costs
    {{ tools }} CARGO_TARGET_DIR=$PORTCULLIS_TOOLS/guest-target WASM_TARGET=wasm32-unknown-unknown tests/bench/envoy-filter/build.sh
    {{ tools }} {{ release }} PYTHONPATH=tests/interop python tests/bench/guests.py

# Mixed load and faults on a release build
soak seconds="600":
    cargo build --release --all-features
    {{ tools }} cd tests/interop; {{ release }} SOAK_SECONDS={{ seconds }} pytest -s --timeout $(({{ seconds }} + 600)) test_soak.py

# Fuzz each of our own parsers, and the optimiser; needs a nightly toolchain
fuzz seconds="60":
    {{ tools }} command -v cargo-fuzz >/dev/null || cargo install --locked --debug --root "$PORTCULLIS_TOOLS/cargo" cargo-fuzz@0.13.2
    {{ tools }} for parser in authorization certificates cookies ext_authz optimiser paths placeholders; do \
    cargo +nightly fuzz run --fuzz-dir .ci/fuzz $parser -- -dict=.ci/fuzz/words.dict -max_total_time={{ seconds }}; done

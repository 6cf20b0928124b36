#!/bin/sh
# Builds <this folder's name>.wasm: a core module, which Portcullis wraps when it loads it.
set -eu
cd "$(dirname "$0")"
export GOOS=wasip1 GOARCH=wasm
scratch=$(mktemp -d)
trap 'chmod -R u+w "$scratch"; rm -rf "$scratch"' EXIT

# A few packages need the host's help. Each gets a file laid over it, for this build only, if the guest imports it.
packages=$(go list -deps .)
imports() { printf '%s\n' "$packages" | grep -qxF "$1"; }
files=
overlay() { files="$files${files:+, }\"$1\": \"$2\""; }
root=$(go env GOROOT)

if imports net; then
    # A toolchain that `go` downloaded is in the module cache, which takes no overlay. Build with a copy.
    case $root in "$(go env GOMODCACHE)"/*)
        cp -R "$root" "$scratch/go"
        root=$scratch/go
        export GOROOT="$root" GOTOOLCHAIN=local
    esac
    # Left alone, Go answers "connection refused" from a network that it simulates.
    refusal='return nil, \&AddrError{Addr: address, Err: "a guest has no sockets: use net/http, with allowHosts"}'
    sed "s|^func (d \*Dialer) DialContext(.*{\$|& $refusal|" "$root/src/net/dial.go" >"$scratch/dial.go"
    overlay "$root/src/net/dial.go" "$scratch/dial.go"
fi
if imports net/http; then
    overlay "$root/src/net/http/roundtrip.go" portcullis/_overlay/roundtrip.go
fi
if imports github.com/golang-jwt/jwt/v5; then
    overlay portcullis/golang_jwt.go portcullis/_overlay/golang_jwt.go
fi

printf '{"Replace": {%s}}\n' "$files" >"$scratch/overlay.json"
"$root/bin/go" build -overlay "$scratch/overlay.json" -buildmode=c-shared -buildvcs=false -trimpath \
    -o "$(basename "$PWD").wasm" .

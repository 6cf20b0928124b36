#!/bin/sh
# Runs the tests in test/ on this machine, against the fake host. Try CFLAGS=-fsanitize=address,undefined.
set -eu
cd "$(dirname "$0")"
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
${CC:-cc} -g -Wall -Wextra -Werror ${CFLAGS:-} -UNDEBUG -o "$scratch/tests" ./*.c test/*.c
"$scratch/tests"

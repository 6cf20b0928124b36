"""Faulty guests, in the frame that the black-box tests use."""

import subprocess

from support import ROOT, tool

POLL = '(import "wasi_snapshot_preview1" "poll_oneoff" (func $poll (param i32 i32 i32 i32) (result i32)))'
# By the first letter of its header: spin, nap, trap, grab, or else be `guest`.
BODY = """
(local.set $i (i32.load8_u (local.get $value)))
(if (i32.eq (local.get $i) (i32.const 0x73)) (then (loop $spin (br $spin))))
(if (i32.eq (local.get $i) (i32.const 0x6e)) (then
  (i32.store (i32.const 144) (i32.const 1)) (i64.store (i32.const 152) (i64.const 3600000000000))
  (drop (call $poll (i32.const 128) (i32.const 256) (i32.const 1) (i32.const 64)))))
(if (i32.eq (local.get $i) (i32.const 0x74)) (then unreachable))
(if (i32.eq (local.get $i) (i32.const 0x67)) (then (loop $grab
  (memory.fill (i32.shl (memory.grow (i32.const 16)) (i32.const 16)) (i32.const 1) (i32.const 1048576))
  (br $grab))))
(call $accept (i32.const 1024) (i32.const 5))
"""


def misbehaving_guest(directory):
    frame = (ROOT / "tests/blackbox/guest.wat").read_text()
    text = frame.replace(";; IMPORTS", POLL).replace(";; TEXT", "guest").replace(";; BODY", BODY)
    source, path = directory / "misbehaving.wat", directory / "misbehaving.wasm"
    source.write_text(text)
    subprocess.run([tool("jco"), "parse", source, "-o", path], check=True)
    return path

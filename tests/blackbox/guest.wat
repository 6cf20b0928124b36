;; The frame of the test guests: a core module, which the host wraps.
;; Addresses: 0 the result, 64 scratch, 1024 a guest's own text, 4096 on the heap.
(module
  (import "portcullis:auth/config@1.0.0" "get" (func $config (param i32 i32 i32)))
  (import "portcullis:auth/request@1.0.0" "path-with-query" (func $path (param i32)))
  (import "portcullis:auth/verdict@1.0.0" "reject" (func $reject (param i32 i32)))
  (import "portcullis:auth/verdict@1.0.0" "unavailable" (func $unavailable (param i32 i32)))
  ;; IMPORTS
  (memory (export "memory") 8)
  (data (i32.const 1024) ";; TEXT")
  (global $heap (mut i32) (i32.const 4096))

  (func (export "cabi_realloc") (param i32 i32) (param $align i32) (param $size i32) (result i32) (local $at i32)
    (local.set $at (i32.and (i32.add (global.get $heap) (i32.const 15)) (i32.const -16)))
    (global.set $heap (i32.add (local.get $at) (local.get $size)))
    (local.get $at))

  (func $abstain (result i32) (i32.store8 (i32.const 0) (i32.const 0)) (i32.const 0))

  (func $accept (param $id i32) (param $length i32) (result i32)
    (i32.store8 (i32.const 0) (i32.const 1))
    (i32.store (i32.const 8) (local.get $id))
    (i32.store (i32.const 12) (local.get $length))
    (i32.const 0))

  ;; Accepts the option<string> that an import left at the scratch address.
  (func $accept_scratch (result i32)
    (if (i32.eqz (i32.load8_u (i32.const 64))) (then (return (call $abstain))))
    (call $accept (i32.load (i32.const 68)) (i32.load (i32.const 72))))

  ;; $value and $length are the first header's.
  (func (export "authenticate") (param $headers i32) (param $count i32) (result i32)
    (local $value i32) (local $length i32) (local $i i32) (local $end i32)
    (local.set $value (i32.load offset=8 (local.get $headers)))
    (local.set $length (i32.load offset=12 (local.get $headers)))
    ;; BODY
  )
)

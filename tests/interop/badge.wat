;; A guest that believes its one header. The first letter of the value picks the answer:
;;   a  that id, with the attribute `email`     d  unavailable
;;   l  the request line as the id              else  that id, with no attribute
(module
  (import "portcullis:auth/request@1.0.0" "method" (func $method (param i32)))
  (import "portcullis:auth/request@1.0.0" "authority" (func $authority (param i32)))
  (import "portcullis:auth/request@1.0.0" "path-with-query" (func $target (param i32)))
  (import "portcullis:auth/verdict@1.0.0" "unavailable" (func $unavailable (param i32 i32)))

  ;; 0: the answer. 32: an imported option<string>. 64: the attributes. 128: text. 1024: the request line.
  (memory (export "memory") 2)
  (data (i32.const 64) "\80\00\00\00" "\05\00\00\00" "\85\00\00\00" "\0f\00\00\00")
  (data (i32.const 128) "email" "ada@example.com")
  (global $line_end (mut i32) (i32.const 1024))
  (global $free (mut i32) (i32.const 8192))

  (func (export "cabi_realloc") (param i32 i32 i32) (param $size i32) (result i32)
    (global.get $free)
    (global.set $free (i32.and (i32.add (i32.add (global.get $free) (local.get $size)) (i32.const 7)) (i32.const -8))))

  ;; Adds the string at 32 to the request line, if there is one, and then a bar.
  (func $append
    (if (i32.load8_u (i32.const 32))
      (then
        (memory.copy (global.get $line_end) (i32.load (i32.const 36)) (i32.load (i32.const 40)))
        (global.set $line_end (i32.add (global.get $line_end) (i32.load (i32.const 40))))))
    (i32.store8 (global.get $line_end) (i32.const 0x7c))
    (global.set $line_end (i32.add (global.get $line_end) (i32.const 1))))

  (func (export "authenticate") (param $headers i32) (param i32) (result i32)
    (local $letter i32)
    (local.set $letter (i32.load8_u (i32.load offset=8 (local.get $headers))))
    (i32.store8 (i32.const 0) (i32.const 1))
    (i64.store (i32.const 8) (i64.load offset=8 (local.get $headers)))
    (i32.store (i32.const 16) (i32.const 64))
    (i32.store (i32.const 20) (i32.eq (local.get $letter) (i32.const 0x61)))
    (if (i32.eq (local.get $letter) (i32.const 0x64))
      (then (call $unavailable (i32.const 128) (i32.const 5))))
    (if (i32.eq (local.get $letter) (i32.const 0x6c))
      (then
        (call $method (i32.const 32)) (call $append)
        (call $authority (i32.const 32)) (call $append)
        (call $target (i32.const 32)) (call $append)
        (i32.store (i32.const 8) (i32.const 1024))
        (i32.store (i32.const 12) (i32.sub (global.get $line_end) (i32.const 1024)))))
    (i32.const 0)))

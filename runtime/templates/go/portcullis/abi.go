package portcullis

// The component model's canonical ABI, in which a string or a list is a 32-bit address and a length.

import (
	"encoding/binary"
	"unsafe"
)

//go:wasmimport portcullis:auth/config@1.0.0 get
func configGet(key string, result *[6]uint32)

//go:wasmimport portcullis:auth/config@1.0.0 keys
func configKeys(result *[6]uint32)

//go:wasmimport portcullis:auth/request@1.0.0 method
func requestMethod(result *[6]uint32)

//go:wasmimport portcullis:auth/request@1.0.0 authority
func requestAuthority(result *[6]uint32)

//go:wasmimport portcullis:auth/request@1.0.0 path-with-query
func requestPathWithQuery(result *[6]uint32)

//go:wasmimport portcullis:auth/verdict@1.0.0 reject
func verdictReject(reason string)

//go:wasmimport portcullis:auth/verdict@1.0.0 unavailable
func verdictUnavailable(reason string)

var (
	// Values cross in a fixed arena, because the garbage collector may not run while the host allocates.
	arena [2 << 20]byte
	used  uint32
	// The WASI adapter keeps what it allocated while the runtime started.
	floor  uint32
	result [6]uint32
)

func init() { floor = used }

//go:nosplit
func base() uint32 { return uint32(uintptr(unsafe.Pointer(&arena))) }

//go:wasmexport cabi_realloc
//go:nosplit
func allocate(_, _, align, size uint32) uint32 {
	start := (base() + used + align - 1) &^ (align - 1)
	used = start - base() + size
	if used > uint32(len(arena)) {
		panic("the host's values do not fit in 2 MiB")
	}
	return start
}

func at(address uint32) []byte { return arena[address-base():] }

// takeStrings copies a list of strings out of the arena, and frees the arena.
func takeStrings(list, count uint32) []string {
	strings := make([]string, count)
	for index := range strings {
		pair := at(list)[8*index:]
		strings[index] = string(at(binary.LittleEndian.Uint32(pair))[:binary.LittleEndian.Uint32(pair[4:])])
	}
	used = floor
	return strings
}

func optionalResult() (string, bool) {
	if byte(result[0]) == 0 {
		return "", false
	}
	used = floor
	return string(at(result[1])[:result[2]]), true
}

func give(text string) (address, length uint32) {
	address = allocate(0, 0, 1, uint32(len(text)))
	return address, uint32(copy(at(address), text))
}

// finish hands over the result. The host has read it before it allocates again.
func finish(value [6]uint32) *[6]uint32 {
	used, result = floor, value
	return &result
}

//go:wasmexport authenticate
func authenticate(list, count uint32) *[6]uint32 {
	strings := takeStrings(list, 2*count)
	headers := make(Headers, count)
	for index := range headers {
		headers[index] = Header{strings[2*index], strings[2*index+1]}
	}
	actor := Authenticate(headers)
	if actor == nil {
		return finish([6]uint32{})
	}
	attributes := allocate(0, 0, 4, uint32(16*len(actor.Attributes)))
	words := at(attributes)[:0]
	for name, value := range actor.Attributes {
		for _, text := range []string{name, value} {
			address, length := give(text)
			words = binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(words, address), length)
		}
	}
	id, length := give(actor.ID)
	return finish([6]uint32{1, uint32(actor.Kind), id, length, attributes, uint32(len(actor.Attributes))})
}

//go:wasmexport init
func check() *[6]uint32 {
	if Check != nil {
		if err := Check(); err != nil {
			address, length := give(err.Error())
			return finish([6]uint32{1, address, length})
		}
	}
	return finish([6]uint32{})
}

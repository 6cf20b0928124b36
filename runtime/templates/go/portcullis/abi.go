//go:build wasip1

package portcullis

// Memory as the component model's canonical ABI lays it out: a string or a list is a 32-bit address and a length,
// and an option or a result starts with one byte that tells its case.

import (
	"encoding/binary"
	"fmt"
	"os"
	"strings"
	"unsafe"
)

var (
	// Values cross in a fixed arena, because the garbage collector may not run while the host allocates.
	arena [2 << 20]byte
	used  uint32
	// The WASI adapter keeps what it allocated while the runtime started.
	floor uint32
	// Where an import leaves its result.
	out words
)

type words = [9]uint32

func init() { floor = used }

//go:nosplit
func base() uint32 { return uint32(uintptr(unsafe.Pointer(&arena))) }

//go:wasmexport cabi_realloc
//go:nosplit
func allocate(_, _, align, size uint32) uint32 {
	start := (base() + used + align - 1) &^ (align - 1)
	if uint64(start-base())+uint64(size) > uint64(len(arena)) {
		panic("the values to or from the host do not fit in 2 MiB")
	}
	used = start - base() + size
	return start
}

//go:linkname procPin runtime.procPin
func procPin() int

//go:linkname procUnpin runtime.procUnpin
func procUnpin()

// borrow keeps the arena and out to this goroutine until release. Copying a value out allocates, and without the
// pin that could start a collection, during which another goroutine may call the host.
func borrow() (mark uint32) {
	procPin()
	return used
}

func release(mark uint32) {
	used = mark
	procUnpin()
}

func at(address, length uint32) []byte { return arena[address-base():][:length] }

func takeString(address, length uint32) string { return string(at(address, length)) }

func takeBytes(address, length uint32) []byte { return append([]byte{}, at(address, length)...) }

func takeStrings(list, count uint32) []string {
	texts := make([]string, count)
	for index := range count {
		pair := at(list+8*index, 8)
		texts[index] = takeString(binary.LittleEndian.Uint32(pair), binary.LittleEndian.Uint32(pair[4:]))
	}
	return texts
}

func giveString(text string) (address, length uint32) {
	length = uint32(len(text))
	address = allocate(0, 0, 1, length)
	copy(at(address, length), text)
	return address, length
}

// giveStrings also serves for a list of pairs, which is laid out as twice as many strings.
func giveStrings(texts []string) (list, count uint32) {
	pairs := make([]uint32, 2*len(texts))
	for index, text := range texts {
		pairs[2*index], pairs[2*index+1] = giveString(text)
	}
	return giveWords(pairs...), uint32(len(texts))
}

func giveWords(values ...uint32) uint32 {
	address := allocate(0, 0, 4, uint32(4*len(values)))
	for index, value := range values {
		binary.LittleEndian.PutUint32(at(address+uint32(4*index), 4), value)
	}
	return address
}

// What an export returns stays in the arena until the next call has taken its arguments.
//
//go:wasmexport authenticate
func exportAuthenticate(list, count uint32) uint32 {
	texts := takeStrings(list, 2*count)
	used = floor
	request := &Request{make([]Header, count)}
	for index := range request.Headers {
		request.Headers[index] = Header{texts[2*index], texts[2*index+1]}
	}
	switch result := decide(request); result.Verdict {
	case "accept":
		var pairs []string
		for name, value := range result.Attributes {
			pairs = append(pairs, name, value)
		}
		attributes, count := giveStrings(pairs)
		id, length := giveString(result.ID)
		return giveWords(1, uint32(result.Kind), id, length, attributes, count/2)
	case "reject":
		verdictReject(result.Reason)
	case "unavailable":
		verdictUnavailable(result.Reason)
	case "failed":
		// The host keeps 4 KiB of output, and takes the last line as the reason.
		stack := strings.TrimSpace(result.Stack[:min(len(result.Stack), 2048)])
		fmt.Fprintf(os.Stderr, "%s\npanic: %s\n", stack, strings.Join(strings.Fields(result.Reason), " "))
		os.Exit(2)
	}
	return giveWords(0, 0, 0, 0, 0, 0)
}

//go:wasmexport init
func exportInit() uint32 {
	if err := check(); err != nil {
		address, length := giveString(err.Error())
		return giveWords(1, address, length)
	}
	return giveWords(0, 0, 0)
}

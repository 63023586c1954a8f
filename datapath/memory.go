package datapath

import "unsafe"

// plainData is what bpf2go has laid out as C does, so that memory can be read and written as such values.
type plainData interface {
	fastpathBank | fastpathPort | fastpathAction | fastpathRule | fastpathBlock | fastpathShortcut | fastpathEntry | fastpathCapture | fastpathCopies | uint32 | uint64
}

func sizeOf[T plainData]() int { return int(unsafe.Sizeof(*new(T))) }

// raw returns the memory of some values.
func raw[T plainData](values []T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(values))), len(values)*sizeOf[T]())
}

// view is the inverse of raw.
func view[T plainData](memory []byte) []T {
	return unsafe.Slice((*T)(unsafe.Pointer(unsafe.SliceData(memory))), len(memory)/sizeOf[T]())
}

// readAll copies up to count values from any offset, aligned or not. It stops where the memory ends.
func readAll[T plainData](memory []byte, offset uint32, count uint64) []T {
	memory = memory[min(uint64(offset), uint64(len(memory))):]
	values := make([]T, min(count, uint64(len(memory)/sizeOf[T]())))
	copy(raw(values), memory)
	return values
}

// readAt returns zeros for what lies beyond the memory.
func readAt[T plainData](memory []byte, offset uint32) (value T) {
	if values := readAll[T](memory, offset, 1); len(values) > 0 {
		return values[0]
	}
	return value
}

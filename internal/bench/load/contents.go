package load

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
)

// contents gives each file its own random bytes without generating them anew: a file is a window into one shared random
// pool, with the file's number in its first four bytes.
type contents struct {
	pool []byte
	size int
}

const windows = 1<<20 - 3 // how many different windows there are; a prime, so that every one is used

func newContents(size int64) contents {
	var seed [32]byte
	binary.LittleEndian.PutUint64(seed[:], rand.Uint64())
	pool := make([]byte, size+windows)
	_, _ = rand.NewChaCha8(seed).Read(pool) // never fails
	return contents{pool, int(size)}
}

func (c contents) window(file int) []byte { return c.pool[int64(file)*4099%windows:][:c.size] }

func (c contents) fill(data []byte, file int) {
	if copy(data, c.window(file)) >= 8 {
		binary.LittleEndian.PutUint32(data, uint32(file))
	}
}

func (c contents) match(data []byte, file int) bool {
	if len(data) != c.size || c.size < 8 {
		return bytes.Equal(data, c.window(file))
	}
	return binary.LittleEndian.Uint32(data) == uint32(file) && bytes.Equal(data[4:], c.window(file)[4:])
}

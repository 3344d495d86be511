package flatlfs

import (
	"sync"

	"github.com/flatdfs/flatdfs/internal/buffer"
)

// The kernel splits a transfer whose memory lies in too many pieces, and 1 MiB
// of ordinary pages is too many. So large transfers use huge pages, from an
// arena that all disks share and that takes memory only as far as it is used.
const (
	arenaBuffers = 64
	arenaStride  = slotPages * pageSize
	arenaMinSize = 256 << 10
)

var arena struct {
	once sync.Once
	mu   sync.Mutex
	free []*[]byte
}

func initArena() {
	memory := hugePages(arenaBuffers * arenaStride)
	for at := len(memory) - arenaStride; at >= 0; at -= arenaStride {
		arena.free = append(arena.free, new(memory[at:at+arenaStride:at+arenaStride]))
	}
}

func getBuffer(size int) *[]byte {
	if size >= arenaMinSize && size <= arenaStride {
		arena.once.Do(initArena)
		arena.mu.Lock()
		defer arena.mu.Unlock()
		if n := len(arena.free) - 1; n >= 0 {
			b := arena.free[n]
			arena.free, *b = arena.free[:n], (*b)[:size]
			return b
		}
	}
	return buffer.Get(size)
}

func putBuffer(b *[]byte) {
	if cap(*b) != arenaStride { // no buffer from the pool has this capacity
		buffer.Put(b)
		return
	}
	arena.mu.Lock()
	defer arena.mu.Unlock()
	arena.free = append(arena.free, b)
}

package chunkserver

import (
	"sync"

	"github.com/flatdfs/flatdfs/internal/checksum"
	"github.com/flatdfs/flatdfs/internal/ident"
)

const (
	// maxCached is the size of the largest block that is cached. A device reads larger ones about as fast as memory
	// does, and each would evict many small ones.
	maxCached   = checksum.UnitSize
	segmentSize = 1 << 20
	// cachedOverhead is the memory that the index takes for each block. It counts against the cache's size.
	cachedOverhead = 96
)

// cache keeps small blocks that were read recently, since direct I/O has no page cache. A block never changes and its
// ID is never used again, so nothing here gets stale.
//
// Blocks are appended to segments, and the oldest segment is evicted as a whole. When the cache is full, a block that
// is read while it is in the oldest quarter is appended again, so that hot blocks survive. Segments are never
// overwritten, so a reply may point into one even after it was evicted.
type cache struct {
	maxSegments int

	mu       sync.Mutex
	index    map[ident.Block]cached
	segments []*segment // the oldest first
	// dropped counts the evicted segments, and so is the sequence number of segments[0].
	dropped uint32
}

type segment struct {
	data   []byte
	blocks []ident.Block
}

type cached struct{ segment, offset, length, sum uint32 }

func newCache(bytes int64) *cache {
	return &cache{maxSegments: int(bytes / segmentSize), index: map[ident.Block]cached{}}
}

// get returns a block with the checksum that its writer computed, or nil if the block is not cached.
func (c *cache) get(id ident.Block) (data []byte, sum uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	at, ok := c.index[id]
	if !ok {
		return nil, 0
	}
	i := int(at.segment - c.dropped)
	data = c.segments[i].data[at.offset:][:at.length]
	if len(c.segments) == c.maxSegments && i < c.maxSegments/4 {
		c.appendBlock(id, data, at.sum)
	}
	return data, at.sum
}

// put adds a copy of data, which must be the whole block, to the cache.
func (c *cache) put(id ident.Block, data []byte, sum uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, has := c.index[id]; !has && c.maxSegments > 0 {
		c.appendBlock(id, data, sum)
	}
}

func (c *cache) appendBlock(id ident.Block, data []byte, sum uint32) {
	if n := len(c.segments); n == 0 || !c.segments[n-1].hasRoom(len(data)) {
		if n == c.maxSegments {
			c.dropOldest()
		}
		c.segments = append(c.segments, &segment{data: prefaulted(segmentSize)[:0]})
	}
	last := len(c.segments) - 1
	s := c.segments[last]
	c.index[id] = cached{c.dropped + uint32(last), uint32(len(s.data)), uint32(len(data)), sum}
	s.data, s.blocks = append(s.data, data...), append(s.blocks, id)
}

func (s *segment) hasRoom(bytes int) bool {
	return len(s.data)+bytes+(len(s.blocks)+1)*cachedOverhead <= segmentSize
}

func (c *cache) dropOldest() {
	for _, id := range c.segments[0].blocks {
		if c.index[id].segment == c.dropped {
			delete(c.index, id)
		}
	}
	c.segments[0], c.segments, c.dropped = nil, c.segments[1:], c.dropped+1
}

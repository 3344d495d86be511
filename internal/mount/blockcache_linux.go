package mount

import (
	"container/list"

	"github.com/flatdfs/flatdfs/internal/blockio"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

// blockCache has whole blocks. They never change, so it needs no lease.
type blockCache struct {
	limit, used int64
	// fetching is the part of used that is still on its way.
	fetching int64
	blocks   map[ident.Block]*cachedBlock
	byUse    *list.List // the latest first
}

// cachedBlock is bytes of a block. data and err may be read once ready is closed.
type cachedBlock struct {
	id     ident.Block
	length int
	ready  chan struct{}
	data   []byte
	err    error
	use    *list.Element
}

func newBlockCache(limit int64) blockCache {
	return blockCache{limit: limit, blocks: map[ident.Block]*cachedBlock{}, byUse: list.New()}
}

func (b *cachedBlock) cost() int64 { return int64(b.length) + entryBytes }

func (b *cachedBlock) isReady() bool {
	select {
	case <-b.ready:
		return true
	default:
		return false
	}
}

// get returns a block if the cache has at least as much of it as the location says. A clone may have less.
func (c *blockCache) get(l metaclient.Location) *cachedBlock {
	b := c.blocks[l.Block]
	if b == nil || b.length < int(l.Length) {
		return nil
	}
	c.byUse.MoveToFront(b.use)
	return b
}

func (c *blockCache) put(b *cachedBlock) {
	c.remove(c.blocks[b.id])
	b.use, c.blocks[b.id], c.used = c.byUse.PushFront(b), b, c.used+b.cost()
	for c.used > c.limit {
		c.remove(c.byUse.Back().Value.(*cachedBlock))
	}
}

func (c *blockCache) add(id ident.Block, data []byte) {
	b := &cachedBlock{id: id, length: len(data), data: data, ready: make(chan struct{})}
	close(b.ready)
	c.put(b)
}

func (c *blockCache) remove(b *cachedBlock) {
	if b != nil && c.blocks[b.id] == b {
		c.byUse.Remove(b.use)
		delete(c.blocks, b.id)
		c.used -= b.cost()
	}
}

// mayFetchAhead reports whether blocks that nobody has asked for yet would stay until somebody does.
func (c *blockCache) mayFetchAhead() bool { return c.fetching < c.limit/4 }

func rangeOf(n *node, i layout.Index, start, count int) blockio.Range {
	return blockio.Range{
		Location: n.blocks.Get(i), Start: start, Count: count, Origin: metaclient.Origin{File: n.inode, Index: i},
	}
}

// block returns the block of an extent from the cache, and starts to fetch it if it is not there.
func (m *Mount) block(n *node, i layout.Index) *cachedBlock {
	l := n.blocks.Get(i)
	if b := m.cache.get(l); b != nil {
		return b
	}
	b := m.fetchRange(rangeOf(n, i, 0, int(l.Length)))
	m.cache.put(b)
	return b
}

func (m *Mount) fetchRange(r blockio.Range) *cachedBlock {
	b := &cachedBlock{id: r.Block, length: r.Count, ready: make(chan struct{})}
	m.cache.fetching += b.cost()
	m.metrics.fetchedBytes.Add(float64(r.Count))
	go func() {
		b.data, b.err = m.blocks.Read(m.meta.Context(), r)
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.cache.fetching -= b.cost(); b.err != nil {
			m.cache.remove(b)
		}
		close(b.ready)
	}()
	return b
}

package mount

import (
	"errors"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/blockio"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

const (
	// wholeBlock is up to how large a block is fetched whole for any read.
	wholeBlock = 128 << 10
	// maxAhead bounds how far ahead of a stream its blocks are fetched.
	maxAhead    = 16 << 20
	outagePause = 200 * time.Millisecond
)

// stream is how far a handle has read in order. The kernel's own read-ahead may overtake itself a little.
type stream struct{ next, length, fetchedTo int64 }

func (s *stream) note(offset, length int64) (inOrder bool) {
	if inOrder = max(offset-s.next, s.next-offset) <= layout.MaxExtentSize/4+length; !inOrder {
		*s = stream{}
	}
	s.next, s.length = max(s.next, offset+length), s.length+length
	return inOrder && (s.length > 2*length || offset == 0 && length >= wholeBlock)
}

// part is a piece of a read that comes from a block.
type part struct {
	to    []byte
	from  *cachedBlock
	start int
}

// read fills p from an offset, and returns the bytes, which may instead be those of a cached block.
func (c *call) read(h *handle, offset int64, p []byte) ([]byte, error) {
	streams := h.stream.note(offset, int64(len(p)))
	for {
		n, err := c.withExtents(h.inode, func(*node) (int64, int64) { return offset, int64(len(p)) })
		if err != nil {
			return nil, err
		}
		out, version := p[:max(min(int64(len(p)), n.size-offset), 0)], n.version
		parts := c.plan(n, offset, out, streams)
		if streams {
			c.fetchAhead(n, &h.stream)
		} else if offset == 0 {
			c.fetchFilesAhead(n)
		}
		for _, part := range parts {
			if err = c.awaitBlock(part.from); err != nil {
				break
			}
			data := part.from.data[part.start:][:len(part.to)]
			// The kernel has them now, so a stream's blocks would only push others out.
			if part.start+len(data) == layout.MaxExtentSize && streams {
				c.cache.remove(part.from)
			}
			if len(data) == len(out) {
				return data, nil
			}
			copy(part.to, data)
		}
		if err == nil {
			return out, nil
		}
		if err = c.afterBlockFailure(h.inode, version, err); err != nil {
			return nil, err
		}
	}
}

func (c *call) awaitBlock(b *cachedBlock) error {
	if !b.isReady() {
		if err := c.await(b.ready); err != nil {
			return err
		}
	}
	return b.err
}

// afterBlockFailure returns nil if a call should try again: the chunkservers are away, or the file has changed.
func (c *call) afterBlockFailure(id ident.Inode, version ident.Version, failure error) error {
	if errors.Is(failure, fserr.ErrUnavailable) {
		return c.sleep(outagePause)
	}
	if !errors.Is(failure, blockio.ErrGone) {
		return failure
	}
	n, err := c.node(id)
	if err == nil && n.version == version {
		return fserr.New(fserr.ErrDamaged, "no chunkserver has a copy of some blocks of inode %d", id)
	}
	return err
}

// plan fills the parts of p that are in pages or holes, and starts to fetch the rest.
func (m *Mount) plan(n *node, offset int64, p []byte, streams bool) (parts []part) {
	for s := range n.layout.Spans(offset, int64(len(p))) {
		count := max(min(s.Length, n.held(s.Index)-s.Start), 0)
		switch page, l := n.pages[s.Index], n.blocks.Get(s.Index); {
		case count == 0:
		case page != nil:
			copy(p[:count], page.Bytes()[s.Start:])
		case streams || l.Length <= wholeBlock || s.Index == 0 && s.Start == 0 || m.cache.get(l) != nil:
			parts = append(parts, part{p[:count], m.block(n, s.Index), s.Start})
		default:
			parts = append(parts, part{p[:count], m.fetchRange(rangeOf(n, s.Index, s.Start, count)), 0})
		}
		clear(p[count:s.Length])
		p = p[s.Length:]
	}
	return parts
}

// fetchAhead reaches four times as far as the stream has come.
func (m *Mount) fetchAhead(n *node, s *stream) {
	horizon := min(s.next+min(4*s.length, maxAhead), n.size)
	for s.fetchedTo = max(s.fetchedTo, s.next); s.fetchedTo < horizon && m.cache.mayFetchAhead(); {
		e := n.layout.At(s.fetchedTo)
		if s.fetchedTo = e.Offset + int64(e.Length); n.blocks.Get(e.Index).Block != 0 {
			m.block(n, e.Index)
		}
	}
}

// seek is SEEK_HOLE or SEEK_DATA.
func (c *call) seek(id ident.Inode, offset int64, hole bool) (int64, error) {
	n, err := c.withExtents(id, func(n *node) (int64, int64) { return offset, n.size - offset })
	if err != nil {
		return 0, err
	}
	if next, found := n.seek(offset, hole); found && offset < n.size {
		return next, nil
	}
	return 0, syscall.ENXIO
}

package fileio

import (
	"context"
	"io"

	"github.com/flatdfs/flatdfs/internal/checksum"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

// maxAhead bounds how far ahead of a sequential reader blocks are fetched.
const maxAhead = 8 << 20

// readAhead serves sequential reads. It reaches twice as far as the reader has come
// since its last seek, so a seek and a small read fetch little. The zero value is empty.
type readAhead struct {
	offset   int64 // of the first byte in the queue
	end      int64 // of the byte after the queue
	streamed int64 // since the last seek
	queue    []*chunk
}

// chunk is the next bytes of the file: data, and after it zeros.
type chunk struct {
	ready chan struct{} // nil if there is nothing to wait for
	data  []byte
	zeros int
	err   error
}

var zeros [layout.MaxExtentSize]byte

// next returns up to limit bytes from offset, for a caller that is going to read expect bytes.
func (a *readAhead) next(ctx context.Context, b *contents, offset int64, limit int, expect int64) ([]byte, error) {
	if offset >= b.size {
		return nil, io.EOF
	}
	if a.offset != offset || a.end == 0 {
		*a = readAhead{offset: offset, end: offset}
	}
	a.fetchUpTo(ctx, b, min(a.offset+min(max(2*a.streamed, expect), maxAhead), b.size))

	c := a.queue[0]
	if c.ready != nil {
		<-c.ready
	}
	if c.err != nil {
		*a = readAhead{}
		return nil, b.client.explain(ctx, b.base, c.err)
	}
	next := c.data[:min(limit, len(c.data))]
	if c.data = c.data[len(next):]; len(next) == 0 {
		next = zeros[:min(limit, c.zeros)]
		c.zeros -= len(next)
	}
	if len(c.data)+c.zeros == 0 {
		a.queue[0], a.queue = nil, a.queue[1:]
	}
	a.offset, a.streamed = a.offset+int64(len(next)), a.streamed+int64(len(next))
	return next, nil
}

// fetchUpTo starts requests until the queue reaches horizon. Each asks for the rest of an extent.
// Soon after a seek, when the reader may not go on, it asks only up to the end of the horizon's checksum unit.
func (a *readAhead) fetchUpTo(ctx context.Context, b *contents, horizon int64) {
	for a.end < horizon {
		e := b.layout.At(a.end)
		end := min(e.Offset+int64(e.Length), b.size)
		if a.streamed < layout.MaxExtentSize {
			end = min(end, (horizon+checksum.UnitSize-1)/checksum.UnitSize*checksum.UnitSize)
		}
		span := layout.Span{Index: e.Index, Start: int(a.end - e.Offset), Length: int(end - a.end)}
		r := b.stored(span)
		c := &chunk{zeros: span.Length - r.Count}
		if r.Count > 0 {
			c.ready = make(chan struct{})
			go func() {
				defer close(c.ready)
				c.data, c.err = b.client.blocks.Read(ctx, r)
			}()
		}
		a.queue, a.end = append(a.queue, c), end
	}
}

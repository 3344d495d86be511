package chunkserver

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/flatdfs/flatdfs/pkg/flatlfs"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// checkReads is how many blocks a deep check reads at once.
const checkReads = 16

func (s *service) Check(ctx context.Context, r *wire.CheckRequest) (*wire.CheckResponse, error) {
	d, err := s.acceptOrder(nil, r.Disk, r.Blocks)
	if err != nil {
		return nil, err
	}
	reply, start := new(wire.CheckResponse), time.Now()
	var mu sync.Mutex
	note := func(list *[]uint64, block uint64) {
		mu.Lock()
		defer mu.Unlock()
		*list = append(*list, block)
	}
	slots := make(chan struct{}, checkReads)
	for _, block := range r.Blocks {
		id := flatlfs.BlockID(block)
		switch _, ok := d.Size(id); {
		case !ok:
			note(&reply.Missing, block)
		case d.damaged.has(id):
			if !s.verifyBlock(d, id) {
				note(&reply.Damaged, block)
			}
		case r.Deep:
			slots <- struct{}{}
			d.ReadAsync(id, 0, flatlfs.MaxBlockSize, func(u flatlfs.Units, err error) {
				if u.Release(); s.recordRead(d, id, err) {
					note(&reply.Damaged, block)
				} else if errors.Is(err, flatlfs.ErrNotFound) {
					note(&reply.Missing, block)
				}
				<-slots
			})
		}
		if reply.Done++; ctx.Err() != nil || time.Since(start) > orderTime {
			break
		}
	}
	for range checkReads {
		slots <- struct{}{}
	}
	return reply, ctx.Err()
}

package chunkserver

import (
	"cmp"
	"errors"
	"sync"
	"time"

	"github.com/flatdfs/flatdfs/internal/checksum"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// A copy is called slow if it took this long, and this many times as long as the one before it.
const (
	slowTime   = 200 * time.Millisecond
	slowFactor = 10
)

// copies collects the results of one block's copies, and replies after the last.
type copies struct {
	call  writeCall
	began time.Time

	mu       sync.Mutex
	pending  int
	previous time.Duration // that the last copy so far took
	failures []*wire.CopyFailure
}

// stored is the reply to nearly every write.
var stored = new(wire.WriteReply)

func (c *copies) done(disk uint64, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err != nil {
		c.failures = append(c.failures, &wire.CopyFailure{Disk: disk, Error: fserr.ToWire(err)})
	}
	switch c.pending--; {
	case c.pending > 0:
		c.previous = time.Since(c.began)
	case c.failures != nil:
		c.call.Reply(&wire.WriteReply{Failures: c.failures})
	case c.previous > 0 && time.Since(c.began) > max(slowTime, slowFactor*c.previous):
		c.call.Reply(&wire.WriteReply{SlowDisk: disk})
	default:
		c.call.Reply(stored)
	}
}

func refuse(call writeCall, err error) {
	call.Reply(&wire.WriteReply{Failures: []*wire.CopyFailure{{Disk: call.Request.Disk, Error: fserr.ToWire(err)}}})
}

// write forwards a block to its other copies while it stores its own.
func (s *Server) write(call writeCall, others []*wire.Replica) {
	r := call.Request
	d, err := s.disk(r.Disk)
	if len(r.Data) == 0 || len(r.Data) > flatlfs.MaxBlockSize || len(r.Sums) != checksum.UnitCount(len(r.Data)) {
		err = fserr.New(fserr.ErrInvalid, "a block needs 1 byte to 1 MiB, and a sum for each 64 KiB")
	}
	if err != nil {
		refuse(call, err)
		return
	}
	c := &copies{call: call, pending: 1 + len(others)}
	if len(others) > 0 {
		c.began = time.Now()
	}
	for _, replica := range others {
		s.forward(r, replica, c)
	}
	d.store(flatlfs.Block{ID: flatlfs.BlockID(r.Block), Data: r.Data, Sums: r.Sums}, func(err error) { c.done(r.Disk, s.storeError(err)) })
}

func (d *disk) store(b flatlfs.Block, done func(error)) {
	d.WriteAsync(b, func(err error) {
		if errors.Is(err, flatlfs.ErrNoSpace) {
			d.trash.pressed.Store(true)
		}
		done(err)
	})
}

func (s *Server) forward(r *wire.WriteRequest, to *wire.Replica, c *copies) {
	done := func(reply *wire.WriteReply, err error) {
		if err != nil {
			err = rpc.Unreachable(to.Address, err)
		} else if len(reply.Failures) > 0 {
			err = cmp.Or(fserr.FromWire(reply.Failures[0].Error), fserr.ErrUnavailable)
		}
		c.done(to.Disk, err)
	}
	lane, err := s.peers.Lane(to.Address, len(r.Data))
	if err != nil {
		done(nil, err)
		return
	}
	lane.Forward.Start(&wire.WriteRequest{Disk: to.Disk, Block: r.Block, Data: r.Data, Sums: r.Sums}, done)
}

package chunkserver

import (
	"cmp"
	"errors"
	"sync"
	"time"

	"github.com/flatdfs/flatdfs/internal/checksum"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/metric"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// The last replica to finish a write is reported to the client as slow if it took longer than slowTime, and also more
// than slowFactor times as long as the replica that finished before it.
const (
	slowTime   = 200 * time.Millisecond
	slowFactor = 10
)

// copies collects the results of writing one block to each of its replicas, and replies when the last is in.
type copies struct {
	call  writeCall
	meter *metric.Calls
	began time.Time

	mu       sync.Mutex
	pending  int
	previous time.Duration // how long the most recently finished replica took
	failures []*wire.CopyFailure
}

// stored is the reply for a plain success. It is shared, to save an allocation on nearly every write.
var stored = new(wire.WriteReply)

func (c *copies) done(disk uint64, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err != nil {
		c.failures = append(c.failures, &wire.CopyFailure{Disk: disk, Error: fserr.ToWire(err)})
	}
	took := time.Since(c.began)
	if c.pending--; c.pending > 0 {
		c.previous = took
		return
	}
	reply, failure := stored, (*wire.Error)(nil)
	if c.failures != nil {
		reply, failure = &wire.WriteReply{Failures: c.failures}, c.failures[0].Error
	} else if c.previous > 0 && took > max(slowTime, slowFactor*c.previous) {
		reply = &wire.WriteReply{SlowDisk: disk}
	}
	c.meter.Answered(took, failure)
	c.call.Reply(reply)
}

// write stores a block on the local disk and, in parallel, forwards it to the other replicas.
func (s *Server) write(c *copies, others []*wire.Replica) {
	r := c.call.Request
	d, err := s.disk(r.Disk)
	if len(r.Data) == 0 || len(r.Data) > flatlfs.MaxBlockSize || len(r.Sums) != checksum.UnitCount(len(r.Data)) {
		err = fserr.New(fserr.ErrInvalid, "a block needs 1 byte to 1 MiB, and a sum for each 64 KiB")
	}
	if err != nil {
		c.done(r.Disk, err)
		return
	}
	c.pending += len(others)
	for _, replica := range others {
		s.forward(r, replica, c)
	}
	block := flatlfs.Block{ID: flatlfs.BlockID(r.Block), Data: r.Data, Sums: r.Sums}
	d.store(block, func(err error) { c.done(r.Disk, s.storeError(err)) })
}

func (d *disk) store(b flatlfs.Block, done func(error)) {
	size := int64(len(b.Data))
	d.WriteAsync(b, func(err error) {
		if err == nil {
			d.meters.storedBytes.Add(size)
		} else if errors.Is(err, flatlfs.ErrNoSpace) {
			d.pendingDeletes.outOfSpace.Store(true)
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
	conn, err := s.peers.Conn(to.Address, len(r.Data))
	if err != nil {
		done(nil, err)
		return
	}
	conn.Forward.Start(&wire.WriteRequest{Disk: to.Disk, Block: r.Block, Data: r.Data, Sums: r.Sums}, done)
}

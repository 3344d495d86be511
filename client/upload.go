package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/flatdfs/flatdfs/internal/buffer"
	"github.com/flatdfs/flatdfs/internal/checksum"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// refusalPatience is how long to wait when the master itself says that servers are missing.
	refusalPatience = 5 * time.Second
	// fullPatience gives the chunkservers time to free what was deleted a moment ago.
	fullPatience = suspectTime + time.Second
	// maxGrantTries is high because sets are sealed in quick succession during repair.
	maxGrantTries = 32
)

// piece is the new bytes of one extent.
type piece struct {
	index  layout.Index
	stripe stripe
	buf    *[]byte
	ticket ticket
	// lent is set once a failed call may still read buf, which then is never reused.
	lent bool
}

func (p *piece) ref() ident.BlockRef {
	return ident.BlockRef{Block: p.ticket.block, Set: p.ticket.set.id, Length: uint32(len(*p.buf))}
}

func (p *piece) free() {
	if !p.lent {
		buffer.Put(p.buf)
	}
}

// upload writes pieces as blocks, and once all their copies are flushed has the
// master record them with the request that name returns: data before names.
func (s *session) upload(ctx context.Context, pieces []*piece, name func([]*wire.Extent) *wire.Request) (reply *wire.Reply, err error) {
	for range maxGrantTries {
		if err = s.putAll(ctx, pieces); err == nil {
			extents := make([]*wire.Extent, len(pieces))
			for i, p := range pieces {
				ref := p.ref()
				extents[i] = &wire.Extent{Index: int64(p.index), Block: uint64(ref.Block), Set: uint32(ref.Set), Length: ref.Length}
			}
			reply, err = s.change(ctx, name(extents))
		}
		again := errors.Is(err, fserr.ErrGrantClosed)
		for _, p := range pieces {
			if p.ticket.grant == nil {
				continue
			}
			if again {
				s.grants.retire(p.ticket.grant)
			}
			s.grants.release(p.ticket, err == nil)
			p.ticket.grant = nil
		}
		if !again {
			break
		}
	}
	return reply, err
}

func (s *session) putAll(ctx context.Context, pieces []*piece) error {
	if len(pieces) == 1 {
		return s.put(ctx, pieces[0])
	}
	g, ctx := errgroup.WithContext(ctx)
	for _, p := range pieces {
		g.Go(func() error { return s.put(ctx, p) })
	}
	return g.Wait()
}

// put writes one block to all disks of some replica set. If a disk fails it
// starts over, with another ID and if need be another set.
func (s *session) put(ctx context.Context, p *piece) error {
	c, sums := s.client, checksum.Units(*p.buf)
	var pacer retry.Pacer
	var refusedAt time.Time // when the master began to refuse
	var failure error       // the last of a disk
	for {
		limit, began := c.patience, time.Now()
		t, err := s.grants.take(ctx, len(*p.buf), p.stripe)
		switch {
		case err == nil:
			if failure = s.putUnder(ctx, t, p, sums, failure != nil); failure == nil {
				return nil
			}
			err, refusedAt = failure, time.Time{}
		case errors.Is(err, ErrUnavailable):
			if refusedAt.IsZero() || time.Since(began) > time.Second { // the master itself was away
				refusedAt = time.Now()
			}
			if time.Since(refusedAt) > refusalPatience || time.Since(began) > c.patience {
				limit = 0
			}
			if failure != nil {
				err = fmt.Errorf("%w (%w)", err, failure)
			}
		case !errors.Is(err, syscall.ENOSPC):
			return err
		}
		if errors.Is(err, syscall.ENOSPC) {
			limit = fullPatience
		}
		if err := c.pause(ctx, &pacer, limit, err); err != nil {
			return err
		}
	}
}

// putUnder makes one try. The piece keeps the ticket only if every copy was written.
func (s *session) putUnder(ctx context.Context, t ticket, p *piece, sums []uint32, failedBefore bool) error {
	c, began := s.client, time.Now()
	failures, slow := c.send(ctx, t, *p.buf, sums)
	if slow != 0 && c.suspects.foundSlow(slow, began) {
		s.grants.retire(t.grant)
	}
	if len(failures) == 0 {
		p.ticket = t
		return nil
	}
	p.lent = true
	defer s.grants.release(t, false)
	if err := ctx.Err(); err != nil {
		return err
	}
	// A first, quick failure may only mean that the grant is out of date.
	err := c.blame(failures, failedBefore || time.Since(began) > time.Second)
	s.grants.retire(t.grant)
	return err
}

func (c *Client) send(ctx context.Context, t ticket, data []byte, sums []uint32) (_ []*wire.CopyFailure, slowDisk uint64) {
	head := t.set.replicas[0]
	conn, err := c.servers.Conn(head.Address, len(data))
	if err == nil {
		var reply *wire.WriteReply
		request := &wire.WriteRequest{Disk: head.Disk, Block: uint64(t.block), Data: data, Sums: sums, Permit: t.permit}
		began := time.Now()
		if reply, err = conn.Write.Call(ctx, request); err == nil {
			// The first server can tell which copy was slow, but not that it is slow itself.
			if c.writeTimes[min(len(data)/rpc.BulkSize, 1)].isSlow(time.Since(began)) && reply.SlowDisk == 0 {
				return reply.Failures, head.Disk
			}
			return reply.Failures, reply.SlowDisk
		}
	}
	return []*wire.CopyFailure{{Disk: head.Disk, Error: fserr.ToWire(rpc.Unreachable(head.Address, err))}}, 0
}

// blame marks the disks that failed a write, and returns one of their errors.
func (c *Client) blame(failures []*wire.CopyFailure, repeated bool) (err error) {
	for _, f := range failures {
		err = cmp.Or(fserr.FromWire(f.Error), ErrUnavailable)
		if errors.Is(err, syscall.ENOSPC) {
			c.suspects.foundFull(f.Disk)
		} else if repeated {
			c.suspects.failedWrite(f.Disk)
		}
	}
	return err
}

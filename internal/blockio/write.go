package blockio

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/flatdfs/flatdfs/internal/checksum"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// refusalPatience is how long to wait when the master itself says that servers are missing.
	refusalPatience = 5 * time.Second
	// fullPatience gives the chunkservers time to free what was deleted a moment ago.
	fullPatience = suspectTime + time.Second
	// maxGrantTries is high because repair seals one set after another, and each seal refuses a commit.
	maxGrantTries = 32
)

// BuildRequest returns the request that has the master record where blocks were written: a commit, or a
// stage into a draft.
type BuildRequest func([]*wire.Extent) *wire.Request

// Write stores blocks on the chunkservers, and sends the master the request for them only once every copy is flushed.
// If the master refuses it because a grant was closed meanwhile, the blocks are written again under new IDs.
func (s *Session) Write(ctx context.Context, blocks []*Block, build BuildRequest) (reply *wire.Reply, err error) {
	for range maxGrantTries {
		if err = s.Store(ctx, blocks); err == nil {
			reply, err = s.Change(ctx, build(ExtentsOf(blocks)))
		}
		if s.Settle(blocks, reply, err); !errors.Is(err, fserr.ErrGrantClosed) {
			break
		}
	}
	return reply, err
}

// Settle takes the outcome of the request that named stored blocks. After a failure they can be stored again.
func (s *Session) Settle(blocks []*Block, reply *wire.Reply, err error) {
	for i, token := range reply.GetTokens()[:min(len(reply.GetTokens()), len(blocks))] {
		blocks[i].token = token
	}
	for _, b := range blocks {
		if b.place.grant == nil {
			continue
		}
		if errors.Is(err, fserr.ErrGrantClosed) {
			s.grants.retire(b.place.grant)
		}
		s.grants.release(b.place, err == nil)
		b.place.grant = nil
	}
}

// ExtentsOf returns where blocks were stored.
func ExtentsOf(blocks []*Block) []*wire.Extent {
	extents := make([]*wire.Extent, len(blocks))
	for i, b := range blocks {
		r := b.Location()
		extents[i] = &wire.Extent{Index: int64(b.Index), Block: uint64(r.Block), Set: uint32(r.Set), Length: r.Length}
	}
	return extents
}

// Store is the first half of Write, for a caller that sends the request itself and then calls
// Settle. It skips the blocks that are stored already, so it can be called again after a failure.
func (s *Session) Store(ctx context.Context, blocks []*Block) error {
	if len(blocks) == 1 && blocks[0].place.grant == nil {
		return s.store(ctx, blocks[0])
	}
	g, ctx := errgroup.WithContext(ctx)
	for _, b := range blocks {
		if b.place.grant == nil {
			g.Go(func() error { return s.store(ctx, b) })
		}
	}
	return g.Wait()
}

// store writes one block to all disks of some replica set. If a disk fails it starts over, with another
// ID and if need be another set. It gives up sooner if the master has no set to offer, or the disks are full.
func (s *Session) store(ctx context.Context, b *Block) error {
	meta, sums := s.client.meta, checksum.Units(b.Bytes())
	var pacer retry.Pacer
	var refusedAt time.Time // when the master began to refuse grants
	var diskFailure error   // the last one
	for {
		limit, began := meta.Patience(), time.Now()
		place, err := s.grants.reserve(ctx, len(b.Bytes()), b.Stripe)
		switch {
		case err == nil:
			if diskFailure = s.storeAt(ctx, place, b, sums, diskFailure != nil); diskFailure == nil {
				return nil
			}
			err, refusedAt = diskFailure, time.Time{}
		case errors.Is(err, fserr.ErrUnavailable):
			// A slow answer means that the master was away, and a new leader gets the full time to find its disks.
			if refusedAt.IsZero() || time.Since(began) > time.Second {
				refusedAt = time.Now()
			}
			if time.Since(refusedAt) > refusalPatience || time.Since(began) > meta.Patience() {
				limit = 0
			}
			if diskFailure != nil {
				err = fmt.Errorf("%w (%w)", err, diskFailure)
			}
		case !errors.Is(err, syscall.ENOSPC):
			return err
		}
		if errors.Is(err, syscall.ENOSPC) {
			limit = fullPatience
		}
		if err := meta.Pause(ctx, &pacer, limit, err); err != nil {
			return err
		}
	}
}

// storeAt makes one attempt. The block keeps the reservation only if every copy was written.
func (s *Session) storeAt(ctx context.Context, place reservation, b *Block, sums []uint32, failedBefore bool) error {
	c, began := s.client, time.Now()
	failures, slow := c.send(ctx, place, b.Bytes(), sums)
	if slow != 0 && c.suspects.foundSlow(slow, began) {
		s.grants.retire(place.grant)
	}
	if len(failures) == 0 {
		b.place = place
		return nil
	}
	b.noRecycle = true
	defer s.grants.release(place, false)
	if err := ctx.Err(); err != nil {
		return err
	}
	// A first, quick failure may only mean that the grant is out of date.
	err := c.blame(failures, failedBefore || time.Since(began) > time.Second)
	s.grants.retire(place.grant)
	return err
}

// send hands a block to the first disk of its set, whose server forwards it to the others.
func (c *Client) send(
	ctx context.Context, place reservation, data []byte, sums []uint32,
) (_ []*wire.CopyFailure, slow ident.Disk) {
	head := place.set.Replicas[0]
	conn, err := c.servers.Conn(head.Address, len(data))
	if err == nil {
		var reply *wire.WriteReply
		r := &wire.WriteRequest{Disk: head.Disk, Block: uint64(place.id), Data: data, Sums: sums, Permit: place.permit}
		began := time.Now()
		if reply, err = conn.Write.Call(ctx, r); err == nil {
			// The first server can tell which copy was slow, but not that it is slow itself.
			if c.writeTimes[sizeClass(len(data))].isSlow(time.Since(began)) && reply.SlowDisk == 0 {
				return reply.Failures, ident.Disk(head.Disk)
			}
			return reply.Failures, ident.Disk(reply.SlowDisk)
		}
	}
	return []*wire.CopyFailure{{Disk: head.Disk, Error: fserr.ToWire(rpc.Unreachable(head.Address, err))}}, 0
}

// blame notes the disks that failed a write as suspects, and returns one of their errors.
func (c *Client) blame(failures []*wire.CopyFailure, repeated bool) (err error) {
	for _, f := range failures {
		err = cmp.Or(fserr.FromWire(f.Error), fserr.ErrUnavailable)
		if errors.Is(err, syscall.ENOSPC) {
			c.suspects.foundFull(ident.Disk(f.Disk))
		} else if repeated {
			c.suspects.failedWrite(ident.Disk(f.Disk))
		}
	}
	return err
}

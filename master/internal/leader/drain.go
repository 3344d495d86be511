package leader

import (
	"context"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Drain marks disks as draining, which has repair empty them, or takes that back.
func (t *Term) Drain(ctx context.Context, r *wire.DrainRequest) (*wire.DrainResponse, error) {
	c, reply := t.cluster, new(wire.DrainResponse)
	return reply, t.committer.durably(ctx, func() error {
		if c.disks.SafeMode() {
			return errSafeMode
		}
		disks, err := c.drainer.Find(r.Target)
		if r.Cancel {
			c.drainer.Cancel(disks)
		} else if err == nil {
			err = c.drainer.Start(disks)
		}
		reply.Disks, reply.Error = ident.Convert[uint64](disks), fserr.ToWire(err)
		return nil
	})
}

// Depart decides whether a chunkserver may stop now. One that may counts as down
// from then on, so that of two that ask together only one goes.
func (t *Term) Depart(ctx context.Context, r *wire.DepartRequest) (*wire.DepartResponse, error) {
	if len(r.Disks) > maxServerDisks {
		return nil, status.Errorf(codes.InvalidArgument, "a chunkserver may have %d disks", maxServerDisks)
	}
	t.cfg.Platform.Refresh(ctx) // the server may get its signal to stop before the platform's watch shows why
	c, reply := t.cluster, new(wire.DepartResponse)
	return reply, t.committer.durably(ctx, func() error {
		if c.disks.SafeMode() {
			return errSafeMode
		}
		own, refusal := ident.Convert[ident.Disk](r.Disks), c.followPlatform()
		stay := c.drainer.MayStop(own, refusal, c.neededBlocks())
		if reply.StayBecause, reply.PatienceNanos = stay.Reason, int64(stay.Patience); stay.Reason == "" {
			for _, id := range own {
				c.disks.Leave(id)
			}
		}
		return nil
	})
}

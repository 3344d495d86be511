package client

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"

	"github.com/flatdfs/flatdfs/internal/checksum"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// errGone means that no disk has a block. Whether that is a loss depends on the file; see explain.
var errGone = errors.New("the block is gone")

// blockRange is some bytes of a block, all within its Length.
type blockRange struct {
	ident.BlockRef
	start, length int
}

// fetch returns checked bytes from any copy. They share memory with other replies, so copy what is kept.
func (c *Client) fetch(ctx context.Context, r blockRange) ([]byte, error) {
	var pacer retry.Pacer
	set := c.sets.get(r.Set)
	for failure := errGone; ; {
		if set != nil {
			var data []byte
			if data, failure = c.fetchFrom(ctx, set, r); failure == nil {
				return data, nil
			}
		}
		if errors.Is(failure, ErrUnavailable) {
			if err := c.pause(ctx, &pacer, refusalPatience, failure); err != nil {
				return nil, err
			}
		}
		// The copies may have moved.
		current, err := c.locate(ctx, r.Set)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			return nil, errGone
		case err != nil:
			return nil, err
		case !errors.Is(failure, ErrUnavailable) && set != nil && slices.EqualFunc(set.replicas, current.replicas, sameDisk):
			return nil, failure
		}
		set = current
	}
}

func sameDisk(a, b *wire.Replica) bool { return a.Disk == b.Disk }

// fetchFrom tries each copy once. Of their failures it returns the least final.
func (c *Client) fetchFrom(ctx context.Context, set *replicaSet, r blockRange) ([]byte, error) {
	var away, damaged error
	for _, replica := range c.suspects.readOrder(set) {
		data, err := c.fetchCopy(ctx, replica, r)
		switch {
		case err == nil:
			return data, nil
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case errors.Is(err, ErrUnavailable):
			away = err
			c.suspects.addForReads(ident.Disk(replica.Disk))
		case !errors.Is(err, fs.ErrNotExist):
			damaged = err
		}
	}
	return nil, cmp.Or(away, damaged, errGone)
}

func (c *Client) fetchCopy(ctx context.Context, replica *wire.Replica, r blockRange) ([]byte, error) {
	lane, err := c.servers.Lane(replica.Address, r.length)
	if err != nil {
		return nil, unreachable(replica, err)
	}
	reply, err := lane.Read.Call(ctx, &wire.ReadRequest{Disk: replica.Disk, Block: uint64(r.Block), Offset: uint32(r.start), Length: uint32(r.length)})
	if err != nil {
		return nil, unreachable(replica, err)
	}
	if reply.Error != nil {
		return nil, fserr.FromWire(reply.Error)
	}
	skip := r.start - int(reply.Offset)
	if skip < 0 || skip+r.length > len(reply.Data) || !checksum.Match(reply.Data, reply.Sums) {
		return nil, fserr.New(ErrDamaged, "block %d from chunkserver %s fails its checksum", r.Block, replica.Address)
	}
	return reply.Data[skip:][:r.length], nil
}

// explain turns errGone into ErrStale if the file has changed since it was looked up, and into ErrDamaged if not.
func (c *Client) explain(ctx context.Context, file fileVersion, err error) error {
	if !errors.Is(err, errGone) {
		return err
	}
	reply, err := c.lookup(ctx, &wire.Lookup{Inode: uint64(file.inode)})
	switch {
	case err == nil && Version(reply.Entry.Version) == file.version:
		return fserr.New(ErrDamaged, "no chunkserver has a copy of some of its blocks")
	case err == nil, errors.Is(err, fs.ErrNotExist):
		return ErrStale
	default:
		return err
	}
}

package client

import (
	"context"
	"io"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Drain starts to move all blocks off a chunkserver, given its address or name, or off
// one disk, given its ID. It returns the IDs of the disks; watch their
// NeededBlocks in Status. It fails with syscall.ENOSPC if the rest have no room.
func (c *Client) Drain(ctx context.Context, target string) (disks []string, err error) {
	return c.drain(ctx, &wire.DrainRequest{Target: target})
}

// CancelDrain lets a chunkserver or disk take blocks again.
func (c *Client) CancelDrain(ctx context.Context, target string) error {
	_, err := c.drain(ctx, &wire.DrainRequest{Target: target, Cancel: true})
	return err
}

func (c *Client) drain(ctx context.Context, request *wire.DrainRequest) (disks []string, err error) {
	reply, err := c.meta.Admin().Drain(ctx, request)
	for _, id := range reply.GetDisks() {
		disks = append(disks, ident.Disk(id).String())
	}
	return disks, pathError("drain", request.Target, err)
}

// Backup writes the namespace as of one moment to w, while the cluster serves:
// names, attributes and the places of blocks, but not the blocks. After an
// error, what was written is of no use.
func (c *Client) Backup(ctx context.Context, w io.Writer) error { return c.meta.Admin().Backup(ctx, w) }

// RotateKey replaces the key with which the cluster signs what clients may read and write. The new one
// takes over within a few seconds, as Status shows, and the old one is then refused. Clients go on,
// except that a tenant that is reading a file which has been replaced gets ErrStale before the grace
// period ends. The key also changes by itself every day, so this is for when a backup or a server has
// fallen into the wrong hands.
func (c *Client) RotateKey(ctx context.Context) error {
	return c.meta.Change(ctx, &wire.Request{Op: &wire.Request_RotateKey{RotateKey: new(wire.RotateKey)}})
}

// Package fileio reads and writes the bytes of files. It maps offsets to extents, buffers changes,
// reads ahead, and commits a file's changes in one step. Every way into FlatDFS is built on it.
//
// Its errors name no path: the caller adds that.
package fileio

import (
	"context"
	"errors"
	"io/fs"

	"github.com/flatdfs/flatdfs/internal/blockio"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Client opens files. It is safe for concurrent use.
type Client struct {
	meta    *metaclient.Client
	blocks  *blockio.Client
	appends appendLocks
}

// New returns a Client that works for as long as the layers beneath it are open.
func New(meta *metaclient.Client, blocks *blockio.Client) *Client {
	return &Client{meta: meta, blocks: blocks}
}

// explain finds out why a block of a file is gone. If the file has changed since it was looked
// up, the block was rightly freed, which is fserr.ErrStale. Otherwise the file is damaged.
func (c *Client) explain(ctx context.Context, file metaclient.FileVersion, err error) error {
	if !errors.Is(err, blockio.ErrGone) {
		return err
	}
	if file.Inode == 0 { // the blocks were in a draft, which most likely expired with its session
		return fserr.ErrStale
	}
	reply, err := c.meta.Lookup(ctx, "", &wire.Lookup{Inode: uint64(file.Inode)})
	switch {
	case err == nil && metaclient.VersionOf(reply.Entry).Version == file.Version:
		return fserr.New(fserr.ErrDamaged, "no chunkserver has a copy of some of its blocks")
	case err == nil, errors.Is(err, fs.ErrNotExist):
		return fserr.ErrStale
	default:
		return err
	}
}

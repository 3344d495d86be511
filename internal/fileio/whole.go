package fileio

import (
	"context"
	"errors"
	"math"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// maxReadFile keeps a huge sparse file from using up the program's memory.
const maxReadFile = min(4<<30, math.MaxInt)

// WriteFile creates or replaces a file in one step.
func (c *Client) WriteFile(ctx context.Context, path string, data []byte, options Options) error {
	b := c.newContents(path)
	defer b.drop()
	if err := b.writeAt(ctx, data, 0); err != nil {
		return err
	}
	return b.commit(ctx, path, options)
}

// ReadFile returns one version of a file. It starts over if that version is freed while it is read.
func (c *Client) ReadFile(ctx context.Context, path string) (data []byte, err error) {
	for range maxLoadTries {
		if data, err = c.readFile(ctx, path); !errors.Is(err, fserr.ErrStale) {
			break
		}
	}
	return data, err
}

func (c *Client) readFile(ctx context.Context, path string) ([]byte, error) {
	reply, err := c.meta.Lookup(ctx, path, &wire.Lookup{WithExtents: true})
	if err != nil {
		return nil, err
	}
	// Most files are one block, and need no plan and no copy.
	if e := reply.Entry; len(e.Extents) == 1 {
		if data, isOneBlock, err := c.ReadAll(ctx, metaclient.NewEntry(e)); isOneBlock {
			return data, err
		}
	}
	entry, b, err := c.finishLoad(ctx, reply, true)
	switch {
	case err != nil:
		return nil, err
	case entry.Mode.IsDir():
		return nil, syscall.EISDIR
	case !entry.Mode.IsRegular():
		return nil, errSpecial
	case entry.Size > maxReadFile:
		return nil, fserr.New(syscall.EFBIG, "ReadFile reads up to 4 GiB; stream this file with Open")
	}
	data := make([]byte, entry.Size)
	if err := b.readAt(ctx, data, 0); err != nil {
		return nil, err
	}
	return data, nil
}

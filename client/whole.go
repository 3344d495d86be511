package client

import (
	"context"
	"errors"
	"math"
	"os"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// maxReadFile keeps a huge sparse file from ending the program.
const maxReadFile = min(4<<30, math.MaxInt)

// WriteFile creates or replaces a file in one step, with its missing parent
// directories. When it returns nil, the file is durable.
func (c *Client) WriteFile(ctx context.Context, name string, data []byte, options ...WriteOption) error {
	o, err := gather(name, options)
	if err == nil {
		b := c.newContents()
		defer b.drop()
		if err = b.writeAt(ctx, data, 0); err == nil {
			err = b.commit(ctx, name, o)
		}
	}
	return pathError("write", name, err)
}

// ReadFile returns the contents of a file of up to 4 GiB.
func (c *Client) ReadFile(ctx context.Context, name string) (data []byte, err error) {
	for range maxLoadTries {
		if data, err = c.readFile(ctx, name); !errors.Is(err, ErrStale) {
			break
		}
	}
	return data, pathError("read", name, err)
}

func (c *Client) readFile(ctx context.Context, name string) ([]byte, error) {
	if err := fserr.CheckPath(name); err != nil {
		return nil, err
	}
	reply, err := c.lookup(ctx, &wire.Lookup{Path: []byte(name), WithExtents: true})
	if err != nil {
		return nil, err
	}
	// Most files are one block, and need no plan and no copy.
	if e := reply.Entry; len(e.Extents) == 1 && e.Extents[0].Index == 0 && int64(e.Extents[0].Length) == e.Size {
		data, err := c.fetch(ctx, blockRange{refOf(e.Extents[0]), 0, int(e.Size)})
		return data, c.explain(ctx, fileVersion{ident.Inode(e.Inode), Version(e.Version)}, err)
	}
	info, b, err := c.loaded(ctx, name, reply, true)
	switch {
	case err != nil:
		return nil, err
	case info.IsDir():
		return nil, syscall.EISDIR
	case info.size > maxReadFile:
		return nil, fserr.New(syscall.EFBIG, "ReadFile reads up to 4 GiB; stream this file with Open")
	}
	data := make([]byte, info.size)
	if err := b.readAt(ctx, data, 0); err != nil {
		return nil, err
	}
	return data, nil
}

// Truncate sets the size of a file. Growing it adds a hole.
func (c *Client) Truncate(ctx context.Context, name string, size int64) error {
	for pacer := new(retry.Pacer); ; {
		f, err := c.OpenFile(ctx, name, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		if err = f.Truncate(size); err == nil {
			err = f.Close()
		}
		if f.Abort(); !errors.Is(err, ErrConflict) {
			return err
		}
		if err := c.pause(ctx, pacer, c.patience, ErrConflict); err != nil {
			return pathError("truncate", name, err)
		}
	}
}

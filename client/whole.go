package client

import (
	"context"
	"errors"
	"os"

	"github.com/flatdfs/flatdfs/internal/retry"
)

// WriteFile creates or replaces a file in one step, with its missing parent
// directories. When it returns nil, the file is durable.
func (c *Client) WriteFile(ctx context.Context, name string, data []byte, options ...WriteOption) error {
	o, err := gather(name, options)
	if err == nil {
		err = c.files.WriteFile(ctx, name, data, o)
	}
	return pathError("write", name, err)
}

// ReadFile returns the contents of a file of up to 4 GiB.
func (c *Client) ReadFile(ctx context.Context, name string) (data []byte, err error) {
	data, err = c.files.ReadFile(ctx, name)
	return data, pathError("read", name, err)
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
		if err := c.meta.Pause(ctx, pacer, c.meta.Patience(), ErrConflict); err != nil {
			return pathError("truncate", name, err)
		}
	}
}

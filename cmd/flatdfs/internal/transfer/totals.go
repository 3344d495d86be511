package transfer

import (
	"context"
	"io/fs"
	"path/filepath"

	"github.com/flatdfs/flatdfs/client"
)

// Totals counts what a tree holds.
type Totals struct {
	Bytes       int64 `json:"bytes"`
	Files       int64 `json:"files"`
	Directories int64 `json:"directories"`
	Symlinks    int64 `json:"symlinks"`
}

// Add adds other to t.
func (t *Totals) Add(other Totals) {
	t.Bytes += other.Bytes
	t.Files += other.Files
	t.Directories += other.Directories
	t.Symlinks += other.Symlinks
}

// Count counts one entry.
func (t *Totals) Count(info fs.FileInfo) {
	switch {
	case info.IsDir():
		t.Directories++
	case info.Mode().Type() == fs.ModeSymlink:
		t.Symlinks++
	case info.Mode().IsRegular():
		t.Files, t.Bytes = t.Files+1, t.Bytes+info.Size()
	}
}

// RemoteTotals counts root and everything below it.
func RemoteTotals(ctx context.Context, c *client.Client, root string) (t Totals, err error) {
	err = c.Walk(ctx, root, func(_ string, info *client.Info, err error) error {
		if err == nil {
			t.Count(info)
		}
		return err
	})
	return t, err
}

// LocalTotals counts root and what can be read below it.
func LocalTotals(ctx context.Context, root string) (t Totals, err error) {
	if root, err = filepath.EvalSymlinks(root); err != nil {
		return t, err
	}
	err = filepath.WalkDir(root, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil {
			if info, err := entry.Info(); err == nil {
				t.Count(info)
			}
		}
		return ctx.Err()
	})
	return t, err
}

package main

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"strings"
	"syscall"

	"github.com/flatdfs/flatdfs/client"
)

// maxSymlinks is how many symbolic links one path may lead through, as in the master.
const maxSymlinks = 40

// realPath returns where name leads, as an absolute path without symbolic links, "." or "..". The end of the path
// need not exist.
func realPath(ctx context.Context, c *client.Client, name string) (string, error) {
	at := "/"
	for rest, links := name, 0; rest != ""; {
		var step string
		step, rest, _ = strings.Cut(rest, "/")
		next := path.Join(at, step)
		if step == "" || step == "." || step == ".." {
			at = next
			continue
		}
		info, err := c.Lstat(ctx, next)
		switch {
		case errors.Is(err, fs.ErrNotExist), err == nil && info.Type() != fs.ModeSymlink:
			at = next
		case err != nil:
			return "", err
		case links == maxSymlinks:
			return "", &fs.PathError{Op: "stat", Path: name, Err: syscall.ELOOP}
		default:
			if links, rest = links+1, info.LinkTarget()+"/"+rest; path.IsAbs(rest) {
				at = "/"
			}
		}
	}
	return at, nil
}

// realEntry is realPath, but does not follow the last element of name.
func realEntry(ctx context.Context, c *client.Client, name string) (string, error) {
	dir, base := path.Split(strings.TrimRight(name, "/"))
	dir, err := realPath(ctx, c, dir)
	return path.Join(dir, base), err
}

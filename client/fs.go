package client

import (
	"context"
	"io/fs"
)

// FS returns a read-only view of the whole file system for package io/fs. Its
// calls use ctx. It also implements fs.StatFS, fs.ReadFileFS and fs.ReadLinkFS;
// use [fs.Sub] for a part of it.
//
// Package io/fs allows only paths of valid UTF-8, so other names can be listed here but not opened.
func (c *Client) FS(ctx context.Context) fs.FS { return view{ctx, c} }

type view struct {
	ctx    context.Context //nolint:containedctx // io/fs has no place for it
	client *Client
}

// checked calls do for a path that io/fs allows.
func checked[T any](v view, op, name string, do func(context.Context, string) (T, error)) (none T, err error) {
	if !fs.ValidPath(name) {
		return none, pathError(op, name, fs.ErrInvalid)
	}
	return do(v.ctx, name)
}

func (v view) Open(name string) (fs.File, error) {
	f, err := checked(v, "open", name, v.client.Open)
	if err != nil {
		return nil, err
	}
	return f, nil
}

func (v view) Stat(name string) (fs.FileInfo, error) {
	return asFileInfo(checked(v, "stat", name, v.client.Stat))
}

func (v view) Lstat(name string) (fs.FileInfo, error) {
	return asFileInfo(checked(v, "lstat", name, v.client.Lstat))
}

func (v view) ReadFile(name string) ([]byte, error) {
	return checked(v, "read", name, v.client.ReadFile)
}

func (v view) ReadLink(name string) (string, error) {
	return checked(v, "readlink", name, v.client.Readlink)
}

func asFileInfo(info *Info, err error) (fs.FileInfo, error) {
	if err != nil {
		return nil, err
	}
	return info, nil
}

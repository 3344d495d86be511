// Package client is the Go SDK of FlatDFS. It reads like package os, with a
// context first.
//
// A Client is safe for concurrent use, and fastest that way: concurrent calls
// share streams, batches and flushes by themselves. Make one and keep it.
//
// A write that has returned is on stable storage, on every copy. Operations on
// names are linearizable. A file appears whole, at Close or Sync, and a reader
// sees the one version that it opened.
//
// Paths are separated by slashes and start at the root, with or without a
// leading slash. A name is any 1 to 255 bytes but "/" and NUL; a path has up to
// 4,096 bytes. Writing a file creates its missing parent directories.
package client

import (
	"context"
	"time"

	"github.com/flatdfs/flatdfs/internal/blockio"
	"github.com/flatdfs/flatdfs/internal/fileio"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/internal/rpc"
)

// DefaultAddress is where a master listens unless it is told otherwise.
const DefaultAddress = "127.0.0.1:7400"

const defaultPatience = 30 * time.Second

// Client is a connection to a FlatDFS cluster.
type Client struct {
	meta   *metaclient.Client
	blocks *blockio.Client
	files  *fileio.Client
}

// Dial connects to a cluster, given the host:port of one master, or of several
// with commas between them. The context bounds only the dialling.
func Dial(ctx context.Context, addresses string, options ...Option) (*Client, error) {
	list, err := rpc.SplitAddresses(addresses)
	if err != nil {
		return nil, fserr.New(fserr.ErrInvalid, "%v", err)
	}
	s := settings{patience: defaultPatience}
	for _, option := range options {
		if err := option(&s); err != nil {
			return nil, err
		}
	}
	meta, err := metaclient.Dial(ctx, metaclient.Config{Masters: list, Dialer: s.dialer, Patience: s.patience})
	if err != nil {
		return nil, err
	}
	blocks := blockio.New(meta, s.dialer)
	return &Client{meta: meta, blocks: blocks, files: fileio.New(meta, blocks)}, nil
}

// Close ends the client. Calls under way fail, and what open files have not
// committed is dropped.
func (c *Client) Close() error { return c.meta.Close(c.blocks.Close) }

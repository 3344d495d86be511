package load

import (
	"context"

	"github.com/flatdfs/flatdfs/client"
)

type cluster struct {
	client *client.Client
	root   string
}

// Cluster returns a Target for a FlatDFS cluster, which it reaches through the SDK.
func Cluster(c *client.Client) Target { return cluster{c, "/" + runName() + "/"} }

func (c cluster) Mkdir(ctx context.Context, name string) error {
	return c.client.MkdirAll(ctx, c.root+name, 0o755)
}

func (c cluster) Write(ctx context.Context, name string, data []byte) error {
	return c.client.WriteFile(ctx, c.root+name, data)
}

func (c cluster) Read(ctx context.Context, name string) ([]byte, error) {
	return c.client.ReadFile(ctx, c.root+name)
}

func (c cluster) Size(ctx context.Context, name string) (int64, error) {
	info, err := c.client.Stat(ctx, c.root+name)
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

func (c cluster) Count(ctx context.Context, dir string) (n int, err error) {
	for _, err = range c.client.List(ctx, c.root+dir) {
		n++
	}
	return n, err
}

func (c cluster) Rename(ctx context.Context, from, to string) error {
	return c.client.Rename(ctx, c.root+from, c.root+to)
}

func (c cluster) Remove(ctx context.Context, name string) error {
	return c.client.Remove(ctx, c.root+name)
}

func (c cluster) Clean(ctx context.Context) error { return c.client.RemoveAll(ctx, c.root) }

package load

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"

	"github.com/flatdfs/flatdfs/client"
)

func runName() string { return fmt.Sprintf("flatdfs-bench-%016x", rand.Uint64()) }

type cluster struct {
	client *client.Client
	root   string
}

// Cluster loads FlatDFS through its SDK.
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

func (c cluster) Clean(ctx context.Context) error { return c.client.RemoveAll(ctx, c.root) }

type directory string

// Directory loads whatever file system holds dir. It syncs each file, but not its directory.
func Directory(dir string) Target { return directory(filepath.Join(dir, runName())) }

func (d directory) Mkdir(_ context.Context, name string) error {
	return os.MkdirAll(filepath.Join(string(d), name), 0o755)
}

func (d directory) Write(_ context.Context, name string, data []byte) error {
	f, err := os.Create(filepath.Join(string(d), name))
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	return cmp.Or(err, f.Sync(), f.Close())
}

func (d directory) Read(_ context.Context, name string) ([]byte, error) {
	return os.ReadFile(filepath.Join(string(d), name))
}

func (d directory) Clean(context.Context) error { return os.RemoveAll(string(d)) }

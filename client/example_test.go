package client_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log"
	"os"
	"strings"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/pkg/localcluster"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// connect starts a cluster in this process, so that the examples run anywhere.
// A real program only calls client.Dial.
func connect(ctx context.Context) (c *client.Client, stop func()) {
	dir, err := os.MkdirTemp("", "flatdfs-example")
	check(err)
	cluster, err := localcluster.Start(ctx, localcluster.Config{Dir: dir, Chunkservers: 1, DiskSize: 64 << 20})
	check(err)
	c, err = client.Dial(ctx, cluster.Address())
	check(err)
	return c, func() { check(errors.Join(c.Close(), cluster.Close(), os.RemoveAll(dir))) }
}

func Example() {
	ctx := context.Background()
	c, stop := connect(ctx)
	defer stop()

	check(c.WriteFile(ctx, "/photos/cat.jpg", []byte("meow")))
	data, err := c.ReadFile(ctx, "/photos/cat.jpg")
	check(err)
	fmt.Printf("%s\n", data)

	for entry, err := range c.List(ctx, "/photos") {
		check(err)
		fmt.Println(entry.Path(), entry.Size())
	}

	_, err = c.Stat(ctx, "/photos/dog.jpg")
	fmt.Println(errors.Is(err, fs.ErrNotExist))
	// Output:
	// meow
	// /photos/cat.jpg 4
	// true
}

func ExampleIfVersion() {
	ctx := context.Background()
	c, stop := connect(ctx)
	defer stop()

	check(c.WriteFile(ctx, "/config", []byte("one"), client.IfAbsent()))
	info, err := c.Stat(ctx, "/config")
	check(err)
	fmt.Println(c.WriteFile(ctx, "/config", []byte("two"), client.IfVersion(info.Version())))
	fmt.Println(c.WriteFile(ctx, "/config", []byte("three"), client.IfVersion(info.Version())))
	// Output:
	// <nil>
	// write /config: the file was changed by someone else
}

func ExampleClient_Create() {
	ctx := context.Background()
	c, stop := connect(ctx)
	defer stop()

	f, err := c.Create(ctx, "/backups/today.tar")
	check(err)
	defer f.Abort() // after an error, no partial file appears
	_, err = io.Copy(f, strings.NewReader("a stream of any length"))
	check(err)
	check(f.Close())

	f, err = c.Open(ctx, "/backups/today.tar")
	check(err)
	defer f.Close()
	_, err = io.Copy(os.Stdout, f)
	check(err)
	// Output: a stream of any length
}

func ExampleClient_OpenFile_append() {
	ctx := context.Background()
	c, stop := connect(ctx)
	defer stop()

	for _, line := range []string{"started", "stopped"} {
		f, err := c.OpenFile(ctx, "/log", os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
		check(err)
		fmt.Fprintln(f, line)
		check(f.Close())
	}
	data, err := c.ReadFile(ctx, "/log")
	check(err)
	fmt.Printf("%s", data)
	// Output:
	// started
	// stopped
}

func ExampleClient_FS() {
	ctx := context.Background()
	c, stop := connect(ctx)
	defer stop()

	check(c.WriteFile(ctx, "/site/index.html", nil))
	check(c.WriteFile(ctx, "/site/style.css", nil))
	// To serve it: http.Handle("/", http.FileServerFS(c.FS(ctx)))
	pages, err := fs.Glob(c.FS(ctx), "site/*.html")
	check(err)
	fmt.Println(pages)
	// Output: [site/index.html]
}

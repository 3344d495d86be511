//go:build linux

package e2e

import (
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/flatdfs/flatdfs/master"
)

// startInFormat1 starts the smallest cluster, with a master in this process that does not upgrade the namespace.
func startInFormat1(t *testing.T) *cluster {
	c := newCluster(t, shape{chunkservers: 1, replicas: 1})
	c.etcd[0].start()
	m, err := master.New(master.Config{
		Etcd: []string{addresses(c.etcd)}, Replicas: 1, KeepFormat: true, Log: slog.New(slog.DiscardHandler),
	})
	must(t, err)
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", c.address())
	must(t, err)
	served := make(chan error)
	go func() { served <- m.Serve(t.Context(), listener) }()
	t.Cleanup(func() { must(t, <-served) })
	c.chunkservers[0].start()
	c.awaitDisks(1)
	return c
}

func TestTreesAreCopiedInFormat1(t *testing.T) {
	t.Parallel()
	c, source, copied := startInFormat1(t), t.TempDir(), target(t)
	sdk := c.dial()
	plantLinks(t, source, "a dir/b")
	plantXattr(t, filepath.Join(source, "a"), "user.a", "one")
	plantXattr(t, filepath.Join(source, "dir"), "user.a", "one")
	must(t, sdk.MkdirAll(t.Context(), "/tree", 0o755))
	must(t, sdk.Symlink(t.Context(), "elsewhere", "/tree/a"))

	out := wantExit(t, 0, c.command("put", "-r", source, "/tree"))
	if wantIn(t, out, "the extended attributes of", "the hard link of"); strings.Count(out, "\n") != 1 {
		t.Errorf("want one note:\n%s", out)
	}
	c.run("get", "-r", "/tree", copied)
	sameTrees(t, source, copied)
	if out := c.run("put", "-r", "-n", source, "/tree"); out != "" {
		t.Errorf("a second run would make changes:\n%s", out)
	}

	must(t, os.Remove(filepath.Join(source, "a")))
	must(t, unix.Mkfifo(filepath.Join(source, "a"), 0o600))
	wantIn(t, c.fails("put", "-r", source, "/tree"), "is a FIFO and was skipped", "format 1")
	wantIn(t, c.run("cat", "/tree/a"), "same")
}

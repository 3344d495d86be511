package main

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/pkg/localcluster"
)

func clusterWithVolume(t *testing.T, volume string) *client.Client {
	cfg := localcluster.Config{Dir: t.TempDir(), Chunkservers: 1, DiskSize: 64 << 20}
	cluster, err := localcluster.Start(t.Context(), cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cluster.Close() })
	c, err := client.Dial(t.Context(), cluster.Address())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.Close() })
	if err := c.CreateVolume(t.Context(), volume); err != nil {
		t.Fatal(err)
	}
	return c
}

func TestAMoveKeepsASourceThatChangedAfterItWasCopied(t *testing.T) {
	ctx, c := t.Context(), clusterWithVolume(t, "/v")
	must := func(errs ...error) {
		t.Helper()
		if err := errors.Join(errs...); err != nil {
			t.Fatal(err)
		}
	}

	old := time.Unix(1e9, 0)
	write := func(name string) error { return c.WriteFile(ctx, name, []byte("x"), client.WithModTime(old)) }
	tag := func(name string) error { return c.Setxattr(ctx, name, "user.k", []byte("v"), 0) }
	for name, change := range map[string]func(top string) error{
		"nothing":     func(string) error { return nil },
		"contents":    func(top string) error { return write(top + "/d/f") },
		"a new file":  func(top string) error { return write(top + "/d/new") },
		"a removal":   func(top string) error { return c.Remove(ctx, top+"/d/f") },
		"an xattr":    func(top string) error { return tag(top + "/d/f") },
		"top's xattr": tag,
		"top's mode":  func(top string) error { return c.Chmod(ctx, top, 0o700) },
	} {
		from, to := "/"+name, "/v/"+name
		must(write(from+"/d/f"), c.Link(ctx, from+"/d/f", from+"/d/g"), c.Chtimes(ctx, from+"/d", old))
		m, err := planMove(ctx, c, from, to)
		must(err)
		must(m.copy(ctx), change(from))
		moved := m.removeSource(ctx)
		_, missing := c.Stat(ctx, from+"/d/g")
		if name == "nothing" && (moved != nil || missing == nil) ||
			name != "nothing" && (!strings.Contains(fmt.Sprint(moved), "source changed") || missing != nil) {
			t.Errorf("%s: the move gave %v, and a look at its source %v", name, moved, missing)
		}
		dir, err := c.Stat(ctx, to+"/d")
		if must(err); !dir.ModTime().Equal(old) {
			t.Errorf("%s: making the hard links has moved their directory's time to %v", name, dir.ModTime())
		}
	}
}

package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/flatdfs/flatdfs/client"
)

// A wide tree has over twice the 4,096 entries that one step of a clone copies.
const wideDirs, wideFiles = 90, 100

func (e *env) makeWideTree(root string) {
	concurrently(e.t, wideFiles, func(i int) error {
		return e.WriteFile(e.ctx, fmt.Sprint(root, "/0/", i%3, "/", i), fmt.Append(nil, i))
	})
	concurrently(e.t, wideDirs-1, func(i int) error { return e.Clone(e.ctx, root+"/0", fmt.Sprint(root, "/", i+1)) })
}

// describeTree has what a clone keeps of each entry.
func (e *env) describeTree(root string) (lines []string) {
	must(e.t, e.Walk(e.ctx, root, func(name string, info *client.Info, err error) error {
		if err == nil {
			lines = append(lines, fmt.Sprintln(strings.TrimPrefix(name, root), info.Mode(), info.Size(), info.Links(),
				info.StoredBytes(), info.ModTime().UnixNano(), info.AccessTime().UnixNano()))
		}
		return err
	}))
	return lines
}

func (e *env) wantFile(name string, want []byte) {
	e.t.Helper()
	if got := get(e.ReadFile(e.ctx, name))(e.t); !bytes.Equal(got, want) {
		e.t.Fatalf("%s has %.40q, want %.40q", name, got, want)
	}
}

func TestACloneOfManyStepsIsWholeAndOutlivesItsSource(t *testing.T) {
	e := single(t)
	e.makeWideTree("/tree")
	want := e.describeTree("/tree")
	if len(want) != 1+wideDirs*(4+wideFiles) {
		t.Fatalf("the source has %d entries", len(want))
	}
	must(t, e.CreateVolume(e.ctx, "/v"))
	must(t, e.Clone(e.ctx, "/tree", "/v/new/copy"))
	must(t, e.RemoveAll(e.ctx, "/tree"))
	e.restart()
	if got := e.describeTree("/v/new/copy"); !slices.Equal(got, want) {
		t.Fatalf("the clone differs, with %d entries for %d", len(got), len(want))
	}
	for i := range wideFiles {
		e.wantFile(fmt.Sprint("/v/new/copy/", i%wideDirs, "/", i%3, "/", i), fmt.Append(nil, i))
	}
	if s := get(e.Status(e.ctx))(t); s.Blocks != wideFiles {
		t.Fatalf("there are %d blocks, want the %d that were written", s.Blocks, wideFiles)
	}
}

func TestACloneOfALargeSparseFileSharesItsBlocks(t *testing.T) {
	if testing.Short() {
		t.Skip("it writes thousands of extents")
	}
	// One step of a clone copies 8,192 extents.
	const extents, stride, size = 8300, 64 * mib, 1 << 40
	e := single(t)
	mark := func(i int) []byte { return fmt.Appendf(nil, "%08d", i) }
	f := get(e.Create(e.ctx, "/sparse"))(t)
	for i := range extents {
		get(f.WriteAt(mark(i), int64(i)*stride))(t)
	}
	must(t, errors.Join(f.Truncate(size), f.Close()))
	must(t, e.Clone(e.ctx, "/sparse", "/copy"))
	if s := get(e.Status(e.ctx))(t); s.Blocks != extents {
		t.Fatalf("there are %d blocks, want the %d that were written", s.Blocks, extents)
	}

	f = get(e.OpenFile(e.ctx, "/sparse", os.O_WRONLY, 0))(t)
	get(f.WriteAt([]byte("changed"), 0))(t)
	must(t, errors.Join(f.PunchHole(stride, size), f.Sync()))
	for _, info := range []*client.Info{get(f.Stat())(t).(*client.Info), get(e.Stat(e.ctx, "/sparse"))(t)} {
		if info.StoredBytes() != 8 {
			t.Fatalf("the source stores %d bytes, want those of its first extent", info.StoredBytes())
		}
	}
	must(t, f.Close())
	e.restart()
	if info := get(e.Stat(e.ctx, "/copy"))(t); info.Size() != size || info.StoredBytes() != extents*8 {
		t.Fatalf("the clone has %d bytes, of which %d are stored", info.Size(), info.StoredBytes())
	}
	f = get(e.Open(e.ctx, "/copy"))(t)
	defer f.Abort()
	concurrently(t, extents, func(i int) error {
		got := make([]byte, 9)
		_, err := f.ReadAt(got, int64(i)*stride)
		if err == nil && !bytes.Equal(got, append(mark(i), 0)) {
			err = fmt.Errorf("extent %d of the clone starts with %q", i, got)
		}
		return err
	})
}

// watchedConn shows what is about to be sent.
type watchedConn struct {
	net.Conn
	sending func([]byte)
}

func (c watchedConn) Write(p []byte) (int, error) {
	c.sending(p)
	return c.Conn.Write(p)
}

func TestACancelledCloneLeavesNothing(t *testing.T) {
	e := single(t)
	e.makeWideTree("/tree")
	ctx, cancel := context.WithCancel(e.ctx)
	defer cancel()
	var steps atomic.Int64
	c := e.dial(client.WithDialer(func(ctx context.Context, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
		return watchedConn{conn, func(p []byte) {
			if bytes.Contains(p, []byte("/parent/copy")) && steps.Add(1) == 2 {
				cancel()
			}
		}}, err
	}))
	wantError(t, c.Clone(ctx, "/tree", "/parent/copy"), context.Canceled)

	// Only the client can drop the draft: its session stays open, and its removal comes after the step under way,
	// which would otherwise fail and take the draft along.
	must(t, c.RemoveAll(e.ctx, "/tree"))
	e.awaitStatus("the blocks to lose their last reference", func(s *client.Status) bool { return s.Blocks == 0 })
	_, err := e.Stat(e.ctx, "/parent")
	wantError(t, err, fs.ErrNotExist)
	e.wantUsage("/", 0, 0)
}

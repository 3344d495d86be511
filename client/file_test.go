package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/pkg/localcluster"
)

func TestAFileAppearsWholeAndAReaderKeepsItsVersion(t *testing.T) {
	e := single(t)
	old, fresh := randomBytes(1, 3*mib), randomBytes(2, 20*mib)
	must(t, e.WriteFile(e.ctx, "/f", old, client.WithMode(0o600)))
	reader := get(e.Open(e.ctx, "/f"))(t)
	w := get(e.Create(e.ctx, "/f"))(t)
	get(w.Write(fresh))(t)
	if !bytes.Equal(get(e.ReadFile(e.ctx, "/f"))(t), old) {
		t.Error("the write showed before Close")
	}
	must(t, w.Close())
	wantError(t, w.Close(), fs.ErrClosed)
	if !bytes.Equal(get(e.ReadFile(e.ctx, "/f"))(t), fresh) || get(e.Stat(e.ctx, "/f"))(t).Mode() != 0o600 {
		t.Error("the file is not the new one with the old mode")
	}
	must(t, e.Remove(e.ctx, "/f"))
	var got bytes.Buffer
	if get(io.Copy(&got, reader))(t); !bytes.Equal(got.Bytes(), old) {
		t.Error("the reader lost its version")
	}
}

func TestAnUpdateThatLostARaceConflicts(t *testing.T) {
	e := single(t)
	must(t, e.WriteFile(e.ctx, "/f", []byte("....")))
	first, second := get(e.OpenFile(e.ctx, "/f", os.O_RDWR, 0))(t), get(e.OpenFile(e.ctx, "/f", os.O_RDWR, 0))(t)
	get(first.WriteAt([]byte("1"), 0))(t)
	get(second.WriteAt([]byte("2"), 1))(t)
	must(t, e.Rename(e.ctx, "/f", "/g"))
	must(t, first.Close())
	wantError(t, second.Close(), client.ErrConflict)
	if got := get(e.ReadFile(e.ctx, "/g"))(t); string(got) != "1..." {
		t.Errorf("the file holds %q", got)
	}

	third := get(e.OpenFile(e.ctx, "/g", os.O_RDWR, 0))(t)
	get(third.WriteAt([]byte("3"), 0))(t)
	must(t, e.WriteFile(e.ctx, "/g", nil))
	wantError(t, third.Close(), client.ErrConflict)
}

func TestAnAppenderThatTruncatesKeepsTheBytesBeforeTheCut(t *testing.T) {
	e := single(t)
	data := randomBytes(1, 3*mib)
	must(t, e.WriteFile(e.ctx, "/f", data))
	f := get(e.OpenFile(e.ctx, "/f", os.O_WRONLY|os.O_APPEND, 0))(t)
	must(t, f.Truncate(3*mib/2))
	get(f.WriteString("x"))(t)
	if must(t, f.Close()); !bytes.Equal(get(e.ReadFile(e.ctx, "/f"))(t), append(data[:3*mib/2], 'x')) {
		t.Error("the file differs")
	}
}

func TestConcurrentAppendsAllLandWhole(t *testing.T) {
	e := single(t)
	const writers, each = 6, 8
	record := func(writer, i int) []byte {
		size := 100 + 997*writer*i
		if writer == 0 && i == 0 {
			size = 10 * mib
		}
		return fmt.Appendf(nil, "%d %d %s\n", writer, i, bytes.Repeat([]byte{byte('a' + writer)}, size))
	}
	clients := []*client.Client{e.Client, e.dial(), e.dial()}
	var g errgroup.Group
	for w := range writers {
		g.Go(func() error {
			f, err := clients[w%len(clients)].OpenFile(e.ctx, "/log", os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
			if err != nil {
				return err
			}
			for i := range each {
				r := record(w, i)
				_, errFirst := f.Write(r[:50])
				_, errRest := f.Write(r[50:])
				err = errors.Join(err, errFirst, errRest, f.Sync())
			}
			return errors.Join(err, f.Close())
		})
	}
	must(t, g.Wait())
	var next [writers]int
	for line := range bytes.Lines(get(e.ReadFile(e.ctx, "/log"))(t)) {
		w := int(line[0] - '0')
		if w >= writers || !bytes.Equal(line, record(w, next[w])) {
			t.Fatalf("a torn or misplaced record: %.30q", line)
		}
		next[w]++
	}
	if next != [writers]int{each, each, each, each, each, each} {
		t.Errorf("records by writer: %v", next)
	}
}

func TestHolesTakeNoSpaceUpToTheLargestFile(t *testing.T) {
	e := single(t)
	const size = 1 << 50
	f := get(e.Create(e.ctx, "/sparse"))(t)
	for i := range int64(300) { // more extents than one lookup carries
		get(f.WriteAt([]byte{1}, i<<40))(t)
	}
	get(f.WriteAt([]byte("end"), size-3))(t)
	_, err := f.WriteAt([]byte("x"), size)
	wantError(t, err, syscall.EFBIG)
	must(t, f.Close())
	e.restart()

	f = get(e.Open(e.ctx, "/sparse"))(t)
	for offset, want := range map[int64]string{
		size - 4: "\x00end", 299<<40 - 1: "\x00\x01\x00\x00", 1 << 30: "\x00\x00\x00\x00",
	} {
		got := []byte("????")
		if get(f.ReadAt(got, offset))(t); string(got) != want {
			t.Errorf("at %d: %q", offset, got)
		}
	}
	if s := get(e.Status(e.ctx))(t); s.Blocks != 301 {
		t.Errorf("%d blocks", s.Blocks)
	}
	_, err = e.ReadFile(e.ctx, "/sparse")
	wantError(t, err, syscall.EFBIG)
}

func TestAGrowingFileGetsDoublingExtents(t *testing.T) {
	e := single(t)
	must(t, e.WriteFile(e.ctx, "/whole", make([]byte, mib)))
	f := get(e.OpenFile(e.ctx, "/grown", os.O_WRONLY|os.O_CREATE|os.O_APPEND|os.O_SYNC, 0o644))(t)
	get(f.Write(make([]byte, 100)))(t)
	get(f.Write(make([]byte, mib-100)))(t)
	must(t, f.Close())
	if s := get(e.Status(e.ctx))(t); s.Blocks != 1+9 {
		t.Errorf("%d blocks", s.Blocks)
	}
}

func TestALargeFileIsStripedEvenly(t *testing.T) {
	e := start(t, localcluster.Config{Replicas: 1})
	must(t, e.WriteFile(e.ctx, "/f", make([]byte, 30*mib)))
	e.awaitStatus("ten blocks on each disk", func(s *client.Status) bool {
		return s.Disks[0].Blocks == 10 && s.Disks[1].Blocks == 10 && s.Disks[2].Blocks == 10
	})
}

func TestSpaceComesBack(t *testing.T) {
	e := start(t, localcluster.Config{Grace: time.Millisecond})
	data := randomBytes(1, 12*mib)
	must(t, e.WriteFile(e.ctx, "/kept", data[:100]))
	for _, name := range []string{"/tree/a/removed", "/replaced", "/truncated"} {
		must(t, e.WriteFile(e.ctx, name, data))
	}
	stale := get(e.Open(e.ctx, "/replaced"))(t)
	must(t, e.RemoveAll(e.ctx, "/tree"))
	must(t, e.WriteFile(e.ctx, "/replaced", nil))
	must(t, e.Truncate(e.ctx, "/truncated", 0))

	ctx, cancel := context.WithCancel(e.ctx)
	cancelled := get(e.Create(ctx, "/cancelled"))(t)
	get(cancelled.Write(data))(t)
	cancel()
	wantError(t, cancelled.Close(), context.Canceled)

	other := e.dial()
	wantError(t, other.WriteFile(e.ctx, "/kept", data[:mib], client.IfAbsent()), fs.ErrExist)
	get(get(other.Create(e.ctx, "/never closed"))(t).Write(data))(t)
	must(t, other.Close())

	e.awaitStatus("100 bytes on each disk", func(s *client.Status) bool {
		return s.UsedBytes == 3*100 && s.Files == 3
	})
	if !bytes.Equal(get(e.ReadFile(e.ctx, "/kept"))(t), data[:100]) {
		t.Error("the file that stayed differs")
	}
	_, err := io.ReadAll(stale)
	wantError(t, err, client.ErrStale)
}

func TestAFullClusterRefusesAndRecovers(t *testing.T) {
	e := start(t, localcluster.Config{Chunkservers: 1, DiskSize: 16 * mib})
	data := randomBytes(1, mib)
	var err error
	n := 0
	for ; err == nil && n < 20; n++ {
		err = e.WriteFile(e.ctx, fmt.Sprint("/fill/", n), data)
	}
	wantError(t, err, syscall.ENOSPC)
	if n < 10 || !bytes.Equal(get(e.ReadFile(e.ctx, "/fill/0"))(t), data) {
		t.Errorf("full after %d files, or the first differs", n)
	}
	must(t, e.RemoveAll(e.ctx, "/fill"))
	e.awaitStatus("the grace period to be cut", func(s *client.Status) bool { return s.Writable && s.Files == 0 })
	for i := range 8 {
		must(t, e.WriteFile(e.ctx, fmt.Sprint("/again/", i), data))
	}
}

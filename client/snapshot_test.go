package client_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/pkg/localcluster"
)

func (e *env) wantBytes(name string, want []byte) {
	e.t.Helper()
	if got := get(e.ReadFile(e.ctx, name))(e.t); !bytes.Equal(got, want) {
		e.t.Fatalf("%s has %d other bytes: %.40q", name, len(got), got)
	}
}

func TestASnapshotKeepsItsBytesAndBringsThemBack(t *testing.T) {
	e := start(t, localcluster.Config{Chunkservers: 1, Grace: time.Millisecond})
	big, ctx := randomBytes(1, 5*mib), e.ctx
	must(t, errors.Join(
		e.CreateVolume(ctx, "/v"), e.WriteFile(ctx, "/v/big", big), e.WriteFile(ctx, "/v/d/small", []byte("small")),
		e.WriteFile(ctx, "/v/gone/f", []byte("gone")), e.CreateSnapshot(ctx, "/v", "s"),
	))
	f := get(e.OpenFile(ctx, "/v/big", os.O_RDWR, 0))(t)
	get(f.WriteAt([]byte("changed"), 2*mib))(t)
	must(t, errors.Join(f.Close(), e.Rename(ctx, "/v/d", "/v/e"), e.RemoveAll(ctx, "/v/gone"),
		e.WriteFile(ctx, "/v/new", nil)))
	e.restart()

	e.wantBytes("/v/.snapshots/s/big", big)
	wantError(t, e.WriteFile(ctx, "/v/.snapshots/s/big", nil), syscall.EROFS)
	wantError(t, e.RemoveVolumeAll(ctx, "/v"), syscall.EBUSY)
	if got := fmt.Sprint(e.names("/v"), e.names("/v/.snapshots")); got != "[big e new] [s]" {
		t.Errorf("the listings are %s", got)
	}
	if frees := get(e.SnapshotFrees(ctx, "/v", "s"))(t); frees != mib+4 {
		t.Errorf("it would free %d bytes", frees)
	}
	var changes []string
	for c, err := range e.Diff(ctx, "/v/.snapshots/s", "/v") {
		changes = append(changes, fmt.Sprint(get(c, err)(t).Kind, " ", c.OldPath, " ", c.Path))
	}
	if want := []string{
		"modified / /", "modified /big /big", "renamed /d /e", "removed /gone /gone", "added  /new",
	}; !slices.Equal(changes, want) {
		t.Errorf("the changes are %q", changes)
	}

	must(t, errors.Join(e.RestoreSnapshot(ctx, "/v", "s"), e.RemoveSnapshot(ctx, "/v", "s")))
	e.awaitStatus("the rest to be freed", func(s *client.Status) bool { return s.Blocks == 7 && s.SnapshotBytes == 0 })
	e.wantBytes("/v/big", big)
	e.wantBytes("/v/gone/f", []byte("gone"))
	e.wantUsage("/v", 5*mib+9, 5)
}

func TestNoCallSeesAVolumeHalfRolledBack(t *testing.T) {
	const files = 6000
	e := single(t)
	must(t, e.CreateVolume(e.ctx, "/v"))
	concurrently(t, files, func(i int) error { return e.WriteFile(e.ctx, fmt.Sprint("/v/d/", i), nil) })
	must(t, errors.Join(e.CreateSnapshot(e.ctx, "/v", "s"), e.RemoveAll(e.ctx, "/v/d")))
	done := make(chan error)
	go func() { done <- e.RestoreSnapshot(e.ctx, "/v", "s") }()
	for entries := int64(0); entries <= files; {
		if entries = e.volume("/v").Entries; entries != 0 && entries != files+1 {
			t.Fatalf("the volume has %d entries", entries)
		}
	}
	must(t, <-done)
}

func TestAScheduleTakesAndRemovesSnapshots(t *testing.T) {
	e := single(t)
	must(t, e.CreateVolume(e.ctx, "/v", client.WithDaily(1), client.WithWeekly(1)))
	e.awaitStatus("two snapshots", func(s *client.Status) bool { return s.Snapshots == 2 })
	must(t, e.SetVolume(e.ctx, "/v", client.WithDaily(0)))
	e.awaitStatus("one snapshot", func(s *client.Status) bool { return s.Snapshots == 1 })
	if all := get(e.Snapshots(e.ctx, "/v"))(t); !all[0].Scheduled || all[0].Name[:6] != "weekly" {
		t.Errorf("got %+v", all)
	}
}

func TestTheTrashKeepsWhatLosesItsName(t *testing.T) {
	e := single(t)
	ctx := e.ctx
	must(t, errors.Join(
		e.CreateVolume(ctx, "/v", client.WithTrash(time.Hour), client.WithQuota(20)),
		e.WriteFile(ctx, "/v/d/f", []byte("first")), e.WriteFile(ctx, "/v/d/tmp", []byte("second")),
		e.Rename(ctx, "/v/d/tmp", "/v/d/f"), e.WriteFile(ctx, "/v/d/f", []byte("third"), client.Unlinking()),
		e.RemoveAll(ctx, "/v/d"), e.WriteFile(ctx, "/v/fills", make([]byte, 20)),
	))
	var listed []string
	for entry, err := range e.ListTrash(ctx, "/v") {
		listed = append(listed, fmt.Sprint(get(entry, err)(t).Path, " ", entry.UsedBytes))
	}
	if !slices.Equal(listed, []string{"/v/d/f 5", "/v/d/f 6", "/v/d 5"}) {
		t.Errorf("the trash has %q", listed)
	}
	wantError(t, e.RestoreTrash(ctx, "/v/d"), syscall.EDQUOT)
	must(t, errors.Join(e.Truncate(ctx, "/v/fills", 0), e.RestoreTrash(ctx, "/v/d")))
	e.wantBytes("/v/d/f", []byte("third"))
	wantError(t, e.RestoreTrash(ctx, "/v/d/f"), fs.ErrExist)
	must(t, errors.Join(e.Rename(ctx, "/v/d/f", "/v/third"), e.RestoreTrash(ctx, "/v/d/f")))
	e.wantBytes("/v/d/f", []byte("second"))
	must(t, e.EmptyTrash(ctx, "/v"))
	wantError(t, e.RestoreTrash(ctx, "/v/d/f"), fs.ErrNotExist)
	e.awaitStatus("the trash to be freed", func(s *client.Status) bool { return s.Blocks == 2 && s.TrashBytes == 0 })
}

func TestTheTrashGivesWayAndSnapshotsDoNot(t *testing.T) {
	e := start(t, localcluster.Config{Chunkservers: 1, DiskSize: 64 * mib})
	data := randomBytes(1, 4*mib)
	must(t, e.SetVolume(e.ctx, "/", client.WithTrash(time.Hour)))
	for range 40 {
		must(t, errors.Join(e.WriteFile(e.ctx, "/f", data), e.Remove(e.ctx, "/f")))
	}
	var err error
	for i := 0; err == nil && i < 40; i++ {
		if err = e.WriteFile(e.ctx, "/f", data); err == nil {
			must(t, e.CreateSnapshot(e.ctx, "/", fmt.Sprint(i)))
		}
	}
	wantError(t, err, syscall.ENOSPC)
	if s := get(e.Status(e.ctx))(t); s.TrashBytes != 0 || s.SnapshotBytes < 32*mib {
		t.Errorf("the trash has %d bytes, and snapshots have %d", s.TrashBytes, s.SnapshotBytes)
	}
	e.wantBytes("/.snapshots/0/f", data)
}

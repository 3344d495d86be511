package rpc_test

import (
	"errors"
	"testing"
	"time"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// checkSnapshots has the tenant reach for those of the volume around its root, which hold its neighbour's files too.
func checkSnapshots(t *testing.T, w *walled) {
	ctx := t.Context()
	must(t, errors.Join(
		w.files.CreateVolume(ctx, "/teams/a/own/volume", client.WithTrash(time.Hour)),
		w.files.WriteFile(ctx, "/teams/a/own/volume/file", nil), w.files.CreateSnapshotAll(ctx, "/teams", "s"),
		w.files.Remove(ctx, "/teams/a/own/volume/file"),
	))
	inode := func(name string) uint64 { return w.entry(t, name).Inode }
	outer, own := inode("/teams/.snapshots/s"), inode("/teams/a/own/volume/.snapshots/s")
	secret := w.entry(t, "/teams/.snapshots/s/b/file")
	for _, r := range []*wire.Request{
		request(&wire.Lookup{Path: []byte("../.snapshots/s/b/file")}),
		request(&wire.Lookup{Path: []byte("/own/volume/.snapshots/s/../../../../../b/file")}),
		request(&wire.Lookup{Inode: secret.Inode}),
		request(&wire.Lookup{Inode: own&^(1<<31-1) | secret.Inode&(1<<31-1)}), // as if it were in its own snapshot
		request(&wire.List{Inode: outer}),
		request(&wire.List{Inode: inode("/teams/.snapshots")}),
		request(&wire.Diff{Base: outer, Inode: inode("/teams/a")}),
		request(&wire.Diff{Base: own, Inode: inode("/teams/a")}),
		requestAt(secret.Inode, 0, &wire.Clone{To: []byte("/own/new"), Draft: w.tenant.newDraft()}),
		requestAt(inode("/teams"), 0, &wire.ListSnapshots{}),
		request(&wire.ListSnapshots{Path: []byte("/")}),
		request(&wire.MeasureSnapshot{Path: []byte("/"), Name: []byte("s")}),
		request(&wire.ListTrash{Path: []byte("/")}),
		request(&wire.Untrash{Path: []byte("/own/file")}),
	} {
		w.tenant.refused(t, r,
			notExist, wire.Code_CODE_NOT_DIRECTORY, wire.Code_CODE_INVALID, wire.Code_CODE_PERMISSION)
	}
	volume := []byte("/own/volume")
	w.tenant.ok(t, request(&wire.Lookup{Path: []byte("/own/volume/.snapshots/s/file")}))
	w.tenant.ok(t, request(&wire.ListSnapshots{Path: volume}))
	w.tenant.ok(t, request(&wire.MeasureSnapshot{Path: volume, Name: []byte("s")}))
	w.tenant.ok(t, request(&wire.Diff{Base: own, Inode: inode("/teams/a/own/volume")}))
	trashed := w.tenant.ok(t, request(&wire.ListTrash{Path: volume})).Trashed[0]
	w.tenant.ok(t, request(&wire.Untrash{Path: trashed.Path, Batch: trashed.Batch}))
	must(t, errors.Join(
		w.files.RemoveSnapshot(ctx, "/teams", "s"), w.files.RemoveVolumeAll(ctx, "/teams/a/own/volume")))
}

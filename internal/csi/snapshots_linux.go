package csi

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"net/url"
	"path"
	"slices"
	"strings"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// A snapshot's ID is its usual path.
const snapshotInfix = "/" + wire.SnapshotsDirectory + "/"

// findSnapshot fails with NotFound if there is none.
func (d controller) findSnapshot(ctx context.Context, id string) (c *client.Client, _ client.Snapshot, err error) {
	volume, ok := strings.CutSuffix(id, snapshotInfix+path.Base(id))
	var all []client.Snapshot
	if ok {
		var info *client.Info
		if c, info, err = d.directory(ctx, volume); err == nil && info.IsVolume() {
			all, err = c.Snapshots(ctx, volume)
		}
	}
	i := slices.IndexFunc(all, func(s client.Snapshot) bool { return s.Name == path.Base(id) })
	if i < 0 {
		return nil, client.Snapshot{}, cmp.Or(err, status.Errorf(codes.NotFound, "there is no snapshot %q", id))
	}
	return c, all[i], nil
}

func (d controller) CreateSnapshot(
	ctx context.Context, r *spec.CreateSnapshotRequest,
) (*spec.CreateSnapshotResponse, error) {
	volume, name := r.SourceVolumeId, url.PathEscape(r.Name)
	if err := cmp.Or(require("volume ID", volume), require("name", name), checkParameters(r.Parameters)); err != nil {
		return nil, err
	}
	c, info, err := d.directory(ctx, volume)
	if err != nil {
		return nil, err
	} else if !info.IsVolume() {
		return nil, status.Errorf(codes.FailedPrecondition, "%q is no volume; run: flatdfs volume create", volume)
	}
	if err := checkNameIsFree(ctx, c, volume, name); err != nil {
		return nil, err
	}
	if err := c.CreateSnapshotAll(ctx, volume, name); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	id := volume + snapshotInfix + name
	_, s, err := d.findSnapshot(ctx, id)
	return &spec.CreateSnapshotResponse{Snapshot: &spec.Snapshot{
		SnapshotId: id, SourceVolumeId: volume, SizeBytes: s.UsedBytes, CreationTime: timestamppb.New(s.Time),
		ReadyToUse: true,
	}}, err
}

// checkNameIsFree is for CSI, in which a name stands for one snapshot among those of all volumes.
func checkNameIsFree(ctx context.Context, c *client.Client, volume, name string) error {
	volumes, err := c.Volumes(ctx)
	for _, v := range volumes {
		if v.Snapshots == 0 || v.Path == path.Clean(volume) {
			continue
		}
		all, err := c.Snapshots(ctx, v.Path)
		if err == nil && slices.ContainsFunc(all, func(s client.Snapshot) bool { return s.Name == name && !s.IsPart }) {
			return status.Errorf(codes.AlreadyExists, "%q has a snapshot of that name", v.Path)
		}
	}
	return err
}

func (d controller) DeleteSnapshot(
	ctx context.Context, r *spec.DeleteSnapshotRequest,
) (*spec.DeleteSnapshotResponse, error) {
	if err := require("snapshot ID", r.SnapshotId); err != nil {
		return nil, err
	}
	c, s, err := d.findSnapshot(ctx, r.SnapshotId)
	if err == nil {
		err = c.RemoveSnapshot(ctx, path.Dir(path.Dir(r.SnapshotId)), s.Name)
	}
	if status.Code(err) == codes.NotFound || errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	return new(spec.DeleteSnapshotResponse), err
}

// checkNoSnapshots keeps a claim's volume for as long as its snapshots need it. Kubernetes then tries again.
func checkNoSnapshots(ctx context.Context, c *client.Client, volume string) error {
	all, err := c.Snapshots(ctx, volume)
	if i := slices.IndexFunc(all, func(s client.Snapshot) bool { return !s.IsPart }); i >= 0 {
		return status.Errorf(codes.FailedPrecondition, "%q stays until its snapshots, such as %q, have been removed",
			volume, all[i].Name)
	}
	return err
}

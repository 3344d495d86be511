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

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// The driver marks the directory of each volume that it has made. Pods cannot see or change such attributes.
const (
	// madeXattr has the volume's own path, since a clone has the attributes of its source. It is set last.
	madeXattr   = "trusted.flatdfs.made"
	sourceXattr = "trusted.flatdfs.source"
)

// The provisioner adds these to a StorageClass's parameters.
const (
	parameterPrefix = "csi.storage.k8s.io/"
	claimName       = parameterPrefix + "pvc/name"
	claimNamespace  = parameterPrefix + "pvc/namespace"
)

type controller struct {
	spec.UnimplementedControllerServer
	*driver
}

func (controller) ControllerGetCapabilities(
	context.Context, *spec.ControllerGetCapabilitiesRequest,
) (*spec.ControllerGetCapabilitiesResponse, error) {
	reply := new(spec.ControllerGetCapabilitiesResponse)
	for _, call := range []spec.ControllerServiceCapability_RPC_Type{
		spec.ControllerServiceCapability_RPC_CREATE_DELETE_VOLUME, spec.ControllerServiceCapability_RPC_CLONE_VOLUME,
		spec.ControllerServiceCapability_RPC_EXPAND_VOLUME,
		spec.ControllerServiceCapability_RPC_CREATE_DELETE_SNAPSHOT,
		spec.ControllerServiceCapability_RPC_SINGLE_NODE_MULTI_WRITER,
	} {
		reply.Capabilities = append(reply.Capabilities, &spec.ControllerServiceCapability{
			Type: &spec.ControllerServiceCapability_Rpc{Rpc: &spec.ControllerServiceCapability_RPC{Type: call}},
		})
	}
	return reply, nil
}

// quotaFor returns 0, which is none, if no size is asked for.
func quotaFor(r *spec.CapacityRange) (int64, error) {
	least, most := r.GetRequiredBytes(), r.GetLimitBytes()
	if least < 0 || most < 0 || most > 0 && least > most {
		return 0, invalid("no size is at least %d and at most %d bytes", least, most)
	}
	return cmp.Or(least, most), nil
}

func checkParameters(parameters map[string]string) error {
	for name := range parameters {
		if !strings.HasPrefix(name, parameterPrefix) {
			return invalid("there is no parameter %q; the classes of FlatDFS take none", name)
		}
	}
	return nil
}

// sourceOf returns the ID of the volume or the snapshot that a new volume starts as, or "".
func sourceOf(r *spec.CreateVolumeRequest) string {
	return r.VolumeContentSource.GetVolume().GetVolumeId() + r.VolumeContentSource.GetSnapshot().GetSnapshotId()
}

func checkCreate(r *spec.CreateVolumeRequest) error {
	switch name := url.PathEscape(r.Name); {
	case name == "", name == ".", name == "..", len(name) > wire.MaxNameLength:
		return invalid("a volume cannot have the name %q", r.Name)
	case len(r.MutableParameters) > 0:
		return invalid("FlatDFS takes no VolumeAttributesClass")
	case r.VolumeContentSource != nil && sourceOf(r) == "":
		return invalid("a claim's source must be another claim, or a snapshot")
	}
	return cmp.Or(checkParameters(r.Parameters), checkAccesses(r.VolumeCapabilities))
}

func (d controller) CreateVolume(ctx context.Context, r *spec.CreateVolumeRequest) (*spec.CreateVolumeResponse, error) {
	quota, err := quotaFor(r.CapacityRange)
	if err = cmp.Or(checkCreate(r), err); err != nil {
		return nil, err
	}
	id, source := path.Join(d.cfg.Root, url.PathEscape(r.Name)), sourceOf(r)
	end, err := d.volumes.take(ctx, id)
	if err != nil {
		return nil, err
	}
	defer end()
	c, marks, err := d.marks(ctx, id)
	if exists := err == nil; exists && string(marks[madeXattr]) == id {
		quota, err = checkSame(ctx, c, id, r, string(marks[sourceXattr]) == source)
	} else if exists || status.Code(err) == codes.NotFound {
		if err = nil; source != "" && !exists {
			err = d.clone(ctx, r, id, quota)
		}
		if err == nil {
			err = finish(ctx, c, id, quota, r)
		}
	}
	volume := &spec.Volume{VolumeId: id, CapacityBytes: quota, ContentSource: r.VolumeContentSource}
	return &spec.CreateVolumeResponse{Volume: volume}, err
}

func (d controller) marks(ctx context.Context, id string) (*client.Client, map[string][]byte, error) {
	c, _, err := d.directory(ctx, id)
	if err != nil {
		return c, nil, err
	}
	marks, err := c.Xattrs(ctx, id)
	return c, marks, err
}

// checkSame returns the quota of a volume that exists, if it is what the call asks for.
func checkSame(
	ctx context.Context, c *client.Client, id string, r *spec.CreateVolumeRequest, sameSource bool,
) (int64, error) {
	v, err := c.VolumeOf(ctx, id)
	if err != nil {
		return 0, err
	}
	least, most := r.CapacityRange.GetRequiredBytes(), r.CapacityRange.GetLimitBytes()
	if !sameSource || v.QuotaBytes != 0 && v.QuotaBytes < least || most > 0 && cmp.Or(v.QuotaBytes, most+1) > most {
		return 0, status.Errorf(codes.AlreadyExists, "the volume %q exists, with another size or source", id)
	}
	return v.QuotaBytes, nil
}

// findSource returns the path of what a new volume starts as, and its bytes if those are known.
func (d controller) findSource(
	ctx context.Context, r *spec.CreateVolumeRequest,
) (_ *client.Client, source string, bytes int64, _ error) {
	if source = sourceOf(r); r.VolumeContentSource.GetSnapshot() != nil {
		c, s, err := d.findSnapshot(ctx, source)
		return c, s.Path, s.UsedBytes, err
	}
	c, info, err := d.directory(ctx, source)
	if err != nil || !info.IsVolume() {
		return c, source, 0, err
	}
	v, err := c.VolumeOf(ctx, source)
	if err != nil {
		return nil, "", 0, err
	}
	return c, source, v.UsedBytes, nil
}

func (d controller) clone(ctx context.Context, r *spec.CreateVolumeRequest, id string, quota int64) error {
	c, source, bytes, err := d.findSource(ctx, r)
	if err != nil {
		return err
	} else if quota > 0 && bytes > quota {
		return status.Errorf(codes.OutOfRange, "the source holds %d bytes; ask for at least that", bytes)
	}
	if err = c.Clone(ctx, source, id, client.IfAbsent()); errors.Is(err, fs.ErrExist) {
		return nil // by another controller
	}
	return err
}

// finish makes a volume of a directory, which may be missing. Each step can be repeated.
func finish(ctx context.Context, c *client.Client, id string, quota int64, r *spec.CreateVolumeRequest) error {
	err := c.CreateVolume(ctx, id, client.WithQuota(quota))
	if errors.Is(err, fs.ErrExist) {
		err = c.SetVolume(ctx, id, client.WithQuota(quota))
	}
	source, claim := sourceOf(r), r.Parameters[claimName]
	if err == nil && source == "" { // for pods of any user
		err = c.Chmod(ctx, id, fs.ModePerm)
	}
	if claim != "" {
		claim = r.Parameters[claimNamespace] + "/" + claim
	}
	for _, mark := range [][2]string{{wire.ClaimXattr, claim}, {sourceXattr, source}, {madeXattr, id}} {
		if err == nil {
			err = c.Setxattr(ctx, id, mark[0], []byte(mark[1]), 0)
		}
	}
	return err
}

func (d controller) DeleteVolume(ctx context.Context, r *spec.DeleteVolumeRequest) (*spec.DeleteVolumeResponse, error) {
	id, done := r.VolumeId, new(spec.DeleteVolumeResponse)
	if err := require("volume ID", id); err != nil {
		return nil, err
	}
	end, err := d.volumes.take(ctx, id)
	if err != nil {
		return nil, err
	}
	defer end()
	c, marks, err := d.marks(ctx, id)
	if status.Code(err) == codes.NotFound {
		return done, nil
	} else if err != nil {
		return nil, err
	}
	if string(marks[madeXattr]) != id {
		return nil, status.Errorf(codes.FailedPrecondition,
			"%q was not made for a claim, so it stays; give its PersistentVolume the reclaim policy Retain", id)
	}
	volumes, err := c.Volumes(ctx)
	if err != nil {
		return nil, err
	}
	if i := slices.IndexFunc(volumes, func(v client.Volume) bool { return v.Path == id }); i < 0 {
		return nil, status.Errorf(codes.FailedPrecondition, "%q is no longer a volume, so it stays", id)
	} else if on := volumes[i].MountedOn; len(on) > 0 {
		return nil, status.Errorf(codes.FailedPrecondition, "%q is still mounted on %q", id, on)
	}
	if err := checkNoSnapshots(ctx, c, id); err != nil {
		return nil, err
	}
	return done, c.RemoveVolumeAll(ctx, id)
}

func (d controller) ControllerExpandVolume(
	ctx context.Context, r *spec.ControllerExpandVolumeRequest,
) (*spec.ControllerExpandVolumeResponse, error) {
	quota, err := quotaFor(r.CapacityRange)
	if err == nil && quota == 0 {
		err = invalid("the call has no size")
	}
	if err = cmp.Or(require("volume ID", r.VolumeId), err); err != nil {
		return nil, err
	}
	end, err := d.volumes.take(ctx, r.VolumeId)
	if err != nil {
		return nil, err
	}
	defer end()
	c, info, err := d.directory(ctx, r.VolumeId)
	if err != nil {
		return nil, err
	}
	v, err := c.VolumeOf(ctx, r.VolumeId)
	if err == nil && info.IsVolume() && v.QuotaBytes > 0 { // what has no quota is large enough
		quota = max(quota, v.QuotaBytes)
		err = c.SetVolume(ctx, r.VolumeId, client.WithQuota(quota))
	}
	return &spec.ControllerExpandVolumeResponse{CapacityBytes: quota}, err
}

func (d controller) ValidateVolumeCapabilities(
	ctx context.Context, r *spec.ValidateVolumeCapabilitiesRequest,
) (*spec.ValidateVolumeCapabilitiesResponse, error) {
	refusal := checkAccesses(r.VolumeCapabilities)
	if r.VolumeId == "" || len(r.VolumeCapabilities) == 0 {
		return nil, cmp.Or(require("volume ID", r.VolumeId), refusal)
	}
	if _, _, err := d.directory(ctx, r.VolumeId); err != nil {
		return nil, err
	}
	if refusal != nil {
		return &spec.ValidateVolumeCapabilitiesResponse{Message: status.Convert(refusal).Message()}, nil
	}
	confirmed := &spec.ValidateVolumeCapabilitiesResponse_Confirmed{VolumeCapabilities: r.VolumeCapabilities}
	return &spec.ValidateVolumeCapabilitiesResponse{Confirmed: confirmed}, nil
}

package csi

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"syscall"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/internal/mount"
	"github.com/flatdfs/flatdfs/internal/retry"
)

const (
	// mountPatience is how long a call waits for a mount to answer. The kubelet then repeats the call.
	mountPatience = 20 * time.Second
	// endPatience is how long an unmounted volume's process may take to tell the cluster.
	endPatience = 3 * time.Second
)

// node mounts each volume once, on its staging folder, and binds that into the pods.
type node struct {
	spec.UnimplementedNodeServer
	*driver
	holder *holder
	pods   podList
	// asking lets one thread at a time wait for each mount.
	asking turns
}

func startNode(ctx context.Context, d *driver) (_ *node, err error) {
	dir := filepath.Dir(d.cfg.Socket)
	n := &node{driver: d, pods: podList(filepath.Join(dir, "pods"))}
	if n.holder, err = startHolder(dir, d.cfg.Log, func(*mount.Held) {}); err != nil {
		return nil, err
	}
	if d.cfg.Supervisor != nil {
		go keepSupervisor(ctx, d.cfg)
	}
	go n.watchPods(ctx)
	return n, nil
}

func (n *node) NodeGetInfo(context.Context, *spec.NodeGetInfoRequest) (*spec.NodeGetInfoResponse, error) {
	return &spec.NodeGetInfoResponse{NodeId: n.cfg.Node, MaxVolumesPerNode: n.cfg.MaxVolumes}, nil
}

func (*node) NodeGetCapabilities(
	context.Context, *spec.NodeGetCapabilitiesRequest,
) (*spec.NodeGetCapabilitiesResponse, error) {
	reply := new(spec.NodeGetCapabilitiesResponse)
	for _, call := range []spec.NodeServiceCapability_RPC_Type{
		spec.NodeServiceCapability_RPC_STAGE_UNSTAGE_VOLUME, spec.NodeServiceCapability_RPC_GET_VOLUME_STATS,
		spec.NodeServiceCapability_RPC_VOLUME_MOUNT_GROUP, spec.NodeServiceCapability_RPC_SINGLE_NODE_MULTI_WRITER,
	} {
		reply.Capabilities = append(reply.Capabilities, &spec.NodeServiceCapability{
			Type: &spec.NodeServiceCapability_Rpc{Rpc: &spec.NodeServiceCapability_RPC{Type: call}},
		})
	}
	return reply, nil
}

var errSilent = errors.New("the mount does not answer")

// ask returns once the mount on a folder has committed all changes so far, and has reached the cluster. It
// does that for statfs, which unlike fsync leaves the news of a loss to the programs.
func (n *node) ask(ctx context.Context, id, folder string) error {
	ctx, cancel := context.WithTimeout(ctx, mountPatience)
	defer cancel()
	end, err := n.asking.take(ctx, id)
	if err != nil {
		return errSilent
	}
	answer := make(chan error, 1)
	go func() {
		defer end()
		answer <- unix.Statfs(folder, new(unix.Statfs_t))
	}()
	select {
	case err = <-answer:
		return err
	case <-ctx.Done():
		return errSilent
	}
}

// isDead reports whether a mount that gave this error will never work again.
func isDead(err error) bool {
	return errors.Is(err, syscall.ENOTCONN) || errors.Is(err, syscall.ECONNABORTED) || errors.Is(err, syscall.ESTALE)
}

func (n *node) unanswered(id string, err error) error {
	return status.Errorf(codes.Unavailable, "%s: %v; check flatdfs status, and the log of the pod of csi-mounts on %s",
		id, err, n.cfg.Node)
}

func (n *node) NodeStageVolume(
	ctx context.Context, r *spec.NodeStageVolumeRequest,
) (*spec.NodeStageVolumeResponse, error) {
	a, err := parseAccess(r.VolumeCapability)
	if err = cmp.Or(require("volume ID", r.VolumeId, "staging path", r.StagingTargetPath), err); err != nil {
		return nil, err
	}
	end, err := n.volumes.take(ctx, r.VolumeId)
	if err != nil {
		return nil, err
	}
	defer end()
	return new(spec.NodeStageVolumeResponse), n.stage(ctx, r.VolumeId, r.StagingTargetPath, a)
}

// stage returns once a mount that works is on the folder.
func (n *node) stage(ctx context.Context, id, folder string, a access) error {
	if _, _, err := n.directory(ctx, id); err != nil {
		return err
	}
	cfg := mount.Config{
		Masters: []string{n.cfg.Name}, // only to name the mount
		Folder:  folder, Root: id, AllowOther: true, SyncClose: a.syncClose, Options: a.options,
	}
	mounts, err := readMounts()
	if err != nil {
		return err
	}
	if m := mounts.at(folder); m != nil {
		if m.Source != cfg.Source() {
			return status.Errorf(codes.AlreadyExists, "%s has another volume mounted: %q", folder, m.Source)
		}
		if err = n.ask(ctx, id, folder); err == nil {
			return nil
		} else if !isDead(err) {
			return n.unanswered(id, err)
		}
		n.cfg.Log.Warn("a mount has died, and is replaced for the pods that start from now on", "volume", id)
	}
	if err := cmp.Or(unmount(folder, 0), os.MkdirAll(folder, 0o750)); err != nil {
		return err
	}
	held, err := mount.Hold(cfg)
	if err != nil {
		return err
	}
	n.holder.share(held)
	if err := n.ask(ctx, id, folder); err != nil {
		return cmp.Or(unmount(folder, unix.MNT_FORCE), n.unanswered(id, err))
	}
	mount.WidenReadAhead(folder)
	n.cfg.Log.Info("a volume is mounted", "volume", id)
	return nil
}

func (n *node) NodePublishVolume(
	ctx context.Context, r *spec.NodePublishVolumeRequest,
) (*spec.NodePublishVolumeResponse, error) {
	a, err := parseAccess(r.VolumeCapability)
	missing := require("volume ID", r.VolumeId, "target path", r.TargetPath, "staging path", r.StagingTargetPath)
	if err = cmp.Or(missing, err); err != nil {
		return nil, err
	}
	end, err := n.volumes.take(ctx, r.VolumeId)
	if err != nil {
		return nil, err
	}
	defer end()
	// The kubelet does not stage a volume again whose mount has died.
	if err := n.stage(ctx, r.VolumeId, r.StagingTargetPath, a); err != nil {
		return nil, err
	}
	if a.readOnly = a.readOnly || r.Readonly; a.group >= 0 && !a.readOnly {
		if err := n.admitGroup(ctx, r.VolumeId, a.group); err != nil {
			return nil, err
		}
	}
	if err := publish(r.StagingTargetPath, r.TargetPath, a); err != nil {
		return nil, err
	}
	if err := n.pods.add(r); err != nil {
		n.cfg.Log.Warn("a pod will get no Event if its mount dies", "volume", r.VolumeId, "error", err)
	}
	return new(spec.NodePublishVolumeResponse), nil
}

// admitGroup does to a volume's root what the kubelet would do to all its files.
func (n *node) admitGroup(ctx context.Context, id string, group int) error {
	const groupMode = 0o070 | fs.ModeSetgid
	c, info, err := n.directory(ctx, id)
	if err != nil {
		return err
	}
	if uid, gid := info.Owner(); gid != group || info.Mode()&groupMode != groupMode {
		return c.SetAttrs(ctx, id, client.WithOwner(uid, group), client.WithMode(info.Mode()&^fs.ModeDir|groupMode))
	}
	return nil
}

func publish(staging, target string, a access) error {
	mounts, err := readMounts()
	if err != nil {
		return err
	}
	staged, bound := mounts.at(staging), mounts.at(target)
	switch {
	case staged == nil:
		return status.Errorf(codes.FailedPrecondition, "%s has just been unmounted", staging)
	case sameMount(staged, bound) && isReadOnly(bound) == a.readOnly:
		return nil
	case sameMount(staged, bound), bound != nil && bound.Source != staged.Source:
		return status.Errorf(codes.AlreadyExists, "%s is mounted already, in another way", target)
	case a.onePod && len(mounts.bindsOf(staged)) > 0:
		return status.Error(codes.FailedPrecondition, "another pod has the volume, whose mode is ReadWriteOncePod")
	}
	if err := cmp.Or(unmount(target, 0), os.MkdirAll(target, 0o750)); err != nil {
		return err
	}
	if err := bind(staging, target, a.readOnly); err != nil {
		return errors.Join(fmt.Errorf("binding the mount to %s: %w", target, err), removeEmpty(target))
	}
	return nil
}

// commit returns once the cluster has what was written to a folder. If
// nothing is left to commit it does not need the cluster, and if the mount is dead there is nothing.
func (n *node) commit(ctx context.Context, id, folder string) error {
	mounts, err := readMounts()
	if err != nil || mounts.at(folder) == nil {
		return err
	}
	defer func() { // once it is unmounted, no process is started that would tell of this
		if n.holder.anyOf(id, (*mount.Held).HasLost) {
			n.cfg.Log.Error("the mount's process has ended with changes that may not have been committed", "volume", id)
		}
	}()
	unsent := func() bool { return n.holder.anyOf(id, (*mount.Held).HasUnsent) }
	if !unsent() {
		return nil
	}
	if err := n.ask(ctx, id, folder); err != nil && !isDead(err) && unsent() {
		return n.unanswered(id, fmt.Errorf("not all changes are committed yet: %w", err))
	}
	return nil
}

func (n *node) NodeUnpublishVolume(
	ctx context.Context, r *spec.NodeUnpublishVolumeRequest,
) (*spec.NodeUnpublishVolumeResponse, error) {
	if err := require("volume ID", r.VolumeId, "target path", r.TargetPath); err != nil {
		return nil, err
	}
	end, err := n.volumes.take(ctx, r.VolumeId)
	if err != nil {
		return nil, err
	}
	defer end()
	if err = n.commit(ctx, r.VolumeId, r.TargetPath); err == nil {
		err = unmount(r.TargetPath, 0)
	}
	if err != nil {
		return nil, err
	}
	n.pods.remove(r.TargetPath)
	return new(spec.NodeUnpublishVolumeResponse), removeEmpty(r.TargetPath)
}

func (n *node) NodeUnstageVolume(
	ctx context.Context, r *spec.NodeUnstageVolumeRequest,
) (*spec.NodeUnstageVolumeResponse, error) {
	id, folder := r.VolumeId, r.StagingTargetPath
	if err := require("volume ID", id, "staging path", folder); err != nil {
		return nil, err
	}
	end, err := n.volumes.take(ctx, id)
	if err != nil {
		return nil, err
	}
	defer end()
	if err := n.commit(ctx, id, folder); err != nil {
		return nil, err
	}
	mounts, err := readMounts()
	if err != nil {
		return nil, err
	}
	// Force ends the mount also where a container has copied it by chance, as one that has the node's root does.
	staged, flags := mounts.at(folder), 0
	if staged != nil && len(mounts.bindsOf(staged)) == 0 {
		flags = unix.MNT_FORCE
	}
	if err := unmount(folder, flags); err != nil {
		return nil, err
	}
	for began := time.Now(); flags != 0 && time.Since(began) < endPatience; {
		if !n.holder.anyOf(id, (*mount.Held).IsServed) || retry.Sleep(ctx, 5*time.Millisecond) != nil {
			break
		}
	}
	return new(spec.NodeUnstageVolumeResponse), nil
}

// NodeGetVolumeStats asks the cluster and not the mount, where it could not stop waiting.
func (n *node) NodeGetVolumeStats(
	ctx context.Context, r *spec.NodeGetVolumeStatsRequest,
) (*spec.NodeGetVolumeStatsResponse, error) {
	if err := require("volume ID", r.VolumeId, "volume path", r.VolumePath); err != nil {
		return nil, err
	}
	if mounts, err := readMounts(); err != nil {
		return nil, err
	} else if mounts.at(r.VolumePath) == nil {
		return nil, status.Errorf(codes.NotFound, "no volume is mounted on %s", r.VolumePath)
	}
	c, _, err := n.directory(ctx, r.VolumeId)
	if err != nil {
		return nil, err
	}
	v, err := c.VolumeOf(ctx, r.VolumeId)
	if err != nil {
		return nil, err
	}
	if v.FreeBytes < 0 {
		s, err := c.Status(ctx)
		if err != nil {
			return nil, err
		}
		v.FreeBytes = max(s.CapacityBytes-s.UsedBytes, 0) / int64(max(s.Replicas, 1))
	}
	if v.FreeFiles < 0 {
		v.FreeFiles = math.MaxInt32 // as df says
	}
	return &spec.NodeGetVolumeStatsResponse{Usage: []*spec.VolumeUsage{
		{Unit: spec.VolumeUsage_BYTES, Used: v.UsedBytes, Available: v.FreeBytes, Total: v.UsedBytes + v.FreeBytes},
		{Unit: spec.VolumeUsage_INODES, Used: v.Entries, Available: v.FreeFiles, Total: v.Entries + v.FreeFiles},
	}}, nil
}

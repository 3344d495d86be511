package client

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Volume is a directory with a boundary: it knows its usage at all times, may have quotas, and no rename or hard
// link crosses its edge. The root is one. Its usage includes the volumes inside it, and not its own directory.
type Volume struct {
	Path string `json:"path"`
	// QuotaBytes limits UsedBytes, and MaxFiles limits Entries. Zero is no limit.
	QuotaBytes int64 `json:"quota_bytes"`
	MaxFiles   int64 `json:"max_files"`
	// UsedBytes counts one copy of the files' bytes, without holes. A file with
	// several hard links counts once, and each clone counts in full.
	UsedBytes int64 `json:"used_bytes"`
	// FileBytes is the sum of the files' sizes, holes included.
	FileBytes int64 `json:"file_bytes"`
	// Entries is the sum of the next three, which count names. Special files are among Files.
	Entries     int64 `json:"entries"`
	Files       int64 `json:"files"`
	Directories int64 `json:"directories"`
	Symlinks    int64 `json:"symlinks"`
	// FreeBytes and FreeFiles are the least room under the quotas of this
	// volume and of those around it. They are -1 if none has such a quota.
	FreeBytes int64 `json:"free_bytes"`
	FreeFiles int64 `json:"free_files"`
	// Claim is the Kubernetes claim for which it was made, as NAMESPACE/NAME, or "".
	Claim string `json:"claim"`
	// MountedOn has up to 100 hosts, or nodes, whose mounts have it as their root. It is empty for a tenant,
	// and from VolumeOf.
	MountedOn []string `json:"mounted_on"`
	// Snapshots counts those that it has. The next three are how many its schedule keeps.
	Snapshots int64 `json:"snapshots"`
	Hourly    int   `json:"hourly"`
	Daily     int   `json:"daily"`
	Weekly    int   `json:"weekly"`
	// TrashSeconds is for how long it keeps what is removed, and TrashBytes how much that is. No quota counts that.
	TrashSeconds float64 `json:"trash_seconds"`
	TrashBytes   int64   `json:"trash_bytes"`
}

func newVolume(v *wire.Volume) Volume {
	out := Volume{
		Path: string(v.Path), QuotaBytes: v.QuotaBytes, MaxFiles: v.MaxFiles, UsedBytes: v.UsedBytes,
		FileBytes: v.FileBytes, Entries: v.Files + v.Directories + v.Symlinks,
		Files: v.Files, Directories: v.Directories, Symlinks: v.Symlinks, FreeBytes: -1, FreeFiles: -1,
		Claim: v.Claim, MountedOn: append([]string{}, v.MountedOn...), Snapshots: v.Snapshots,
		Hourly: int(v.Schedule.GetHourly()), Daily: int(v.Schedule.GetDaily()), Weekly: int(v.Schedule.GetWeekly()),
		TrashSeconds: time.Duration(v.TrashNanos).Seconds(), TrashBytes: v.TrashBytes,
	}
	if v.FreeBytes != nil {
		out.FreeBytes = *v.FreeBytes
	}
	if v.FreeFiles != nil {
		out.FreeFiles = *v.FreeFiles
	}
	return out
}

// A VolumeOption changes one setting of a volume.
type VolumeOption func(*volumeOptions)

type volumeOptions struct {
	bytes, files, trash   *int64
	hourly, daily, weekly *uint32
}

// WithQuota limits the bytes in a volume. Zero lifts the limit. A write that would exceed it fails with
// syscall.EDQUOT. A quota never stops what takes no more room, such as removing or truncating a file.
func WithQuota(bytes int64) VolumeOption { return func(o *volumeOptions) { o.bytes = &bytes } }

// WithMaxFiles is WithQuota for the number of names in a volume, of any type.
func WithMaxFiles(files int64) VolumeOption { return func(o *volumeOptions) { o.files = &files } }

// WithTrash has a volume keep what is removed from it for that long. Zero turns the trash off, and empties it.
func WithTrash(d time.Duration) VolumeOption {
	return func(o *volumeOptions) { o.trash = new(int64(d)) }
}

// WithHourly has a volume take a snapshot in each hour, and keep the last count of those. Zero removes them all.
func WithHourly(count uint32) VolumeOption { return func(o *volumeOptions) { o.hourly = &count } }

// WithDaily is WithHourly for days, which begin at midnight UTC.
func WithDaily(count uint32) VolumeOption { return func(o *volumeOptions) { o.daily = &count } }

// WithWeekly is WithDaily for weeks, which begin on Monday.
func WithWeekly(count uint32) VolumeOption { return func(o *volumeOptions) { o.weekly = &count } }

// CreateVolume makes a directory a volume, with all that is in it, and first creates the directory
// if it is missing. It fails with fs.ErrExist if that is a volume already, and with syscall.EXDEV if a
// file in it has a hard link outside. Like all changes to volumes, it needs the role admin.
func (c *Client) CreateVolume(ctx context.Context, name string, options ...VolumeOption) error {
	return c.setVolume(ctx, "create volume", name, true, options)
}

// SetVolume changes those settings of a volume that the options name. A quota may be set below the usage.
func (c *Client) SetVolume(ctx context.Context, name string, options ...VolumeOption) error {
	return c.setVolume(ctx, "set volume", name, false, options)
}

func (c *Client) setVolume(ctx context.Context, op, name string, create bool, options []VolumeOption) error {
	var o volumeOptions
	for _, option := range options {
		option(&o)
	}
	set := &wire.SetVolume{
		Path: []byte(name), Create: create, QuotaBytes: o.bytes, MaxFiles: o.files, TrashNanos: o.trash,
		Schedule: &wire.Schedule{Hourly: o.hourly, Daily: o.daily, Weekly: o.weekly},
	}
	return c.changePath(ctx, op, name, &wire.Request{Op: &wire.Request_SetVolume{SetVolume: set}})
}

// RemoveVolume removes a volume that is empty, with its directory.
func (c *Client) RemoveVolume(ctx context.Context, name string) error {
	return c.removeVolume(ctx, name, false)
}

// RemoveVolumeAll removes a volume with all that is in it, in one step. It fails with syscall.EBUSY if
// that holds another volume, or if it has snapshots. Its trash goes with it.
func (c *Client) RemoveVolumeAll(ctx context.Context, name string) error {
	return c.removeVolume(ctx, name, true)
}

func (c *Client) removeVolume(ctx context.Context, name string, recursive bool) error {
	op := &wire.RemoveVolume{Path: []byte(name), Recursive: recursive}
	return c.changePath(ctx, "remove volume", name, &wire.Request{Op: &wire.Request_RemoveVolume{RemoveVolume: op}})
}

// VolumeOf describes the volume that name is, or lies in. To a tenant, its root is a volume.
func (c *Client) VolumeOf(ctx context.Context, name string) (*Volume, error) {
	reply, err := c.meta.Lookup(ctx, name, &wire.Lookup{WithVolume: true})
	if err == nil && len(reply.Volumes) == 0 {
		err = fserr.New(errors.ErrUnsupported, "the master is older than this client; upgrade it")
	}
	if err != nil {
		return nil, pathError("volume", name, err)
	}
	return new(newVolume(reply.Volumes[0])), nil
}

// Volumes returns all volumes, in the order of their paths. The first is the root.
func (c *Client) Volumes(ctx context.Context) (all []Volume, err error) {
	var page []*wire.Volume
	for after, more := ident.Inode(0), true; more; {
		if page, more, err = c.meta.Volumes(ctx, after); err != nil {
			return nil, err
		}
		for _, v := range page {
			all, after = append(all, newVolume(v)), ident.Inode(v.Inode)
		}
	}
	slices.SortFunc(all, func(a, b Volume) int { return strings.Compare(a.Path, b.Path) })
	return all, nil
}

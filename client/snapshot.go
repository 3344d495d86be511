package client

import (
	"context"
	"path"
	"slices"
	"time"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Snapshot is a volume as it was at one instant. It never changes.
type Snapshot struct {
	Name string `json:"name"`
	// Path is where it can be read, with any call that changes nothing. A change fails with syscall.EROFS.
	Path string    `json:"path"`
	Time time.Time `json:"time"`
	// UsedBytes and Entries are the volume's at that time, with those of the volumes inside it.
	UsedBytes int64 `json:"used_bytes"`
	Entries   int64 `json:"entries"`
	// Scheduled is set if the volume's schedule has taken it, and will remove it.
	Scheduled bool `json:"scheduled"`
	// Recursive is set if it has the volumes inside. IsPart is set if it was taken with a volume around this one.
	Recursive bool `json:"recursive"`
	IsPart    bool `json:"is_part"`
	// Restoring is set while the volume is being rolled back to it.
	Restoring bool `json:"restoring"`
}

// CreateSnapshot takes one of a volume, in the time of any small change. It has all that any mount has
// accepted. Volumes inside appear as empty directories. Like all changes to snapshots, it needs the role admin.
func (c *Client) CreateSnapshot(ctx context.Context, volume, name string) error {
	return c.createSnapshot(ctx, volume, name, false)
}

// CreateSnapshotAll is CreateSnapshot with the volumes inside. Each of those gets a part of the same name.
func (c *Client) CreateSnapshotAll(ctx context.Context, volume, name string) error {
	return c.createSnapshot(ctx, volume, name, true)
}

func (c *Client) createSnapshot(ctx context.Context, volume, name string, recursive bool) error {
	op := &wire.TakeSnapshot{Path: []byte(volume), Name: []byte(name), Recursive: recursive}
	return c.changePath(ctx, "snapshot", volume, &wire.Request{Op: &wire.Request_TakeSnapshot{TakeSnapshot: op}})
}

// RemoveSnapshot removes one, with its parts. The space comes back in the background.
func (c *Client) RemoveSnapshot(ctx context.Context, volume, name string) error {
	op := &wire.Request_RemoveSnapshot{RemoveSnapshot: &wire.RemoveSnapshot{Path: []byte(volume), Name: []byte(name)}}
	return c.changePath(ctx, "remove snapshot of", volume, &wire.Request{Op: op})
}

// RestoreSnapshot rolls a volume back. All that has changed since is lost, unless a later snapshot has it; those
// all stay. Calls on the volume wait meanwhile. Once begun it runs to its end, even if ctx ends or the leader fails.
func (c *Client) RestoreSnapshot(ctx context.Context, volume, name string) error {
	op := &wire.RestoreSnapshot{Path: []byte(volume), Name: []byte(name)}
	r := &wire.Request{Op: &wire.Request_RestoreSnapshot{RestoreSnapshot: op}}
	if err := c.changePath(ctx, "roll back", volume, r); err != nil {
		return err
	}
	const longestPause = 250 * time.Millisecond
	for pause := time.Millisecond; ; pause = min(2*pause, longestPause) {
		_ = retry.Sleep(ctx, pause) // the next call fails too
		all, err := c.Snapshots(ctx, volume)
		if !slices.ContainsFunc(all, func(s Snapshot) bool { return s.Restoring }) {
			return err
		}
	}
}

func (c *Client) ask(ctx context.Context, op, name string, r *wire.Request) (reply *wire.Reply, err error) {
	if err = fserr.CheckPath(name); err == nil {
		reply, err = c.meta.Ask(ctx, r)
	}
	return reply, pathError(op, name, err)
}

// Snapshots returns those of a volume, the oldest first.
func (c *Client) Snapshots(ctx context.Context, volume string) ([]Snapshot, error) {
	op := &wire.Request_ListSnapshots{ListSnapshots: &wire.ListSnapshots{Path: []byte(volume)}}
	reply, err := c.ask(ctx, "list snapshots of", volume, &wire.Request{Op: op})
	if err != nil {
		return nil, err
	}
	all := []Snapshot{}
	for _, s := range reply.Snapshots.GetAll() {
		all = append(all, Snapshot{
			Name: string(s.Name), Path: join(volume, path.Join(string(reply.Snapshots.Directory), string(s.Name))),
			Time: time.Unix(0, s.TimeNanos), UsedBytes: s.UsedBytes, Entries: s.Entries,
			Scheduled: s.Scheduled, Recursive: s.Recursive, IsPart: s.IsPart, Restoring: s.Restoring,
		})
	}
	return all, nil
}

// SnapshotFrees returns how many bytes of files only this snapshot keeps, so that removing it would free them.
// Removing several can free more than the sum, since they may share data. It takes longer the more has changed.
func (c *Client) SnapshotFrees(ctx context.Context, volume, name string) (bytes int64, _ error) {
	for from := int64(0); ; {
		op := &wire.MeasureSnapshot{Path: []byte(volume), Name: []byte(name), From: from}
		r := &wire.Request{Op: &wire.Request_MeasureSnapshot{MeasureSnapshot: op}}
		reply, err := c.ask(ctx, "measure snapshot of", volume, r)
		if err != nil {
			return 0, err
		}
		if bytes, from = bytes+reply.Snapshots.GetFreedBytes(), reply.Snapshots.GetNext(); from == 0 {
			return bytes, nil
		}
	}
}

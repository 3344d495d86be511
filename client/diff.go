package client

import (
	"context"
	"errors"
	"iter"
	"path"
	"strings"

	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// ChangeKind says what has become of a name.
type ChangeKind string

// A name that has gone to another file is first Removed, and then Added or Renamed. A file with
// several names is never Renamed. If it changes in any way, all of its names are reported.
const (
	Added    ChangeKind = "added"
	Removed  ChangeKind = "removed"
	Modified ChangeKind = "modified"
	Renamed  ChangeKind = "renamed"
)

// Change is one difference between two states of a volume.
type Change struct {
	Kind ChangeKind
	// Path leads from the volume to the entry in the newer state, or to where it would be had it not been
	// removed. OldPath leads to it in the older state, and is empty if it was added. Both start with a slash.
	Path, OldPath string
	// Info describes the entry in the newer state, or in the older if it was removed.
	Info *Info
	// NewContents and NewAttrs tell what has changed about an entry that was modified or renamed.
	NewContents, NewAttrs bool
}

func join(dir, name string) string { return strings.TrimRight(dir, "/") + "/" + name }

// Diff yields the changes from one snapshot to another of the same volume, each given by its Path. to may also be
// the volume itself. A directory comes before its entries, and of a removed tree only the top is reported. It looks
// only at the directories that have changes in or below them. An error is the last thing yielded.
func (c *Client) Diff(ctx context.Context, from, to string) iter.Seq2[Change, error] {
	return func(yield func(Change, error) bool) {
		d := differ{client: c, yield: yield}
		top, err := c.Stat(ctx, to)
		if err == nil {
			d.base, err = c.Stat(ctx, from)
		}
		if err == nil {
			err = d.root(ctx, top)
		}
		if err != nil && !errors.Is(err, errStopped) {
			yield(Change{}, err)
		}
	}
}

var errStopped = errors.New("the caller has seen enough")

type differ struct {
	client *Client
	base   *Info
	yield  func(Change, error) bool
}

func (d differ) root(ctx context.Context, top *Info) error {
	// The change time stands in for the extended attributes, which take further calls.
	was, is := d.base.entry, top.entry
	change := Change{Kind: Modified, Path: "/", OldPath: "/", Info: top, NewAttrs: true}
	if was.CtimeNanos != is.CtimeNanos && !d.yield(change, nil) {
		return errStopped
	}
	return d.directory(ctx, change)
}

func (d differ) directory(ctx context.Context, dir Change) error {
	for after, more := []byte(nil), true; more; {
		op := &wire.Diff{Base: d.base.Inode(), Inode: dir.Info.Inode(), After: after}
		reply, err := d.client.ask(ctx, "diff", dir.Info.path, &wire.Request{Op: &wire.Request_Diff{Diff: op}})
		if err != nil {
			return err
		}
		for _, each := range reply.Differences {
			if err := d.report(ctx, dir, each); err != nil {
				return err
			}
		}
		if more = len(reply.Cursor) > 0; more {
			after = reply.Cursor[0]
		}
	}
	return nil
}

func (d differ) report(ctx context.Context, dir Change, diff *wire.Difference) error {
	if e := diff.Removed; e != nil {
		old := path.Join(dir.OldPath, string(e.Name))
		info := &Info{path: join(d.base.path, old[1:]), name: string(e.Name), entry: metaclient.NewEntry(e)}
		if !d.yield(Change{Kind: Removed, Path: path.Join(dir.Path, info.name), OldPath: old, Info: info}, nil) {
			return errStopped
		}
	}
	if diff.Entry == nil {
		return nil
	}
	name := string(diff.Entry.Name)
	change := Change{
		Kind: Modified, Path: path.Join(dir.Path, name), OldPath: path.Join(dir.OldPath, name),
		Info:        &Info{path: join(dir.Info.path, name), name: name, entry: metaclient.NewEntry(diff.Entry)},
		NewContents: diff.NewContents, NewAttrs: diff.NewAttrs,
	}
	if diff.IsNew {
		change.Kind, change.OldPath = Added, ""
	} else if len(diff.From) > 0 {
		change.Kind, change.OldPath = Renamed, string(diff.From)
	}
	if (change.Kind != Modified || change.NewContents || change.NewAttrs) && !d.yield(change, nil) {
		return errStopped
	}
	if change.Info.IsDir() {
		return d.directory(ctx, change)
	}
	return nil
}

package transfer

import (
	"cmp"
	"context"
	"io/fs"
	"os"
	"time"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/partial"
)

// contentLooksSame reports whether a local file has the source's size, or a local link the source's target. If its
// attributes match too, it need not be copied. It cannot be an interrupted download, since a file gets its final name
// only once it is complete.
func (g *getter) contentLooksSame(root *os.Root, source *client.Info, there fs.FileInfo) bool {
	if g.Overwrite || there == nil || there.Mode().Type() != source.Type() {
		return false
	}
	if source.Type() == fs.ModeSymlink {
		target, err := root.Readlink(source.Name())
		return err == nil && target == source.LinkTarget()
	}
	if !source.Mode().IsRegular() {
		return sameDevice(source, there)
	}
	return there.Size() == source.Size()
}

// attributesLookSame reports whether copying an entry again would leave the attributes of the local one as they are.
func (g *getter) attributesLookSame(ctx context.Context, root *os.Root, s stagedEntry, there fs.FileInfo) bool {
	wanted, err := g.remoteXattrs(ctx, s.source)
	if err != nil {
		return false // the copy reports it
	}
	if !sameOwner(s.source, there) {
		wanted = wanted.without(capabilityXattr)
	}
	if hasAttributes(s.source, there) && hasXattrs(s.dir.pathOf(s.name), wanted) {
		return true
	}
	return there.Mode().IsRegular() && !g.dry() && hasClosestAttributes(root, s, there, wanted)
}

// hasClosestAttributes reports whether a local file's attributes are as close to the source's as the target allows, so
// that copying it again would change nothing.
//
// It finds out by setting them on an empty file, since a file system does not say how it rounds or clamps times, or
// which modes, owners and extended attributes it keeps. A fixed tolerance would miss real changes on a target that
// keeps exact times.
func hasClosestAttributes(root *os.Root, s stagedEntry, there fs.FileInfo, wanted xattrs) bool {
	name := partial.Name(there.Name())
	f, err := root.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return false
	}
	defer root.Remove(name) //nolint:errcheck // the next run removes what is left
	_, setErr := setAttributes(f, s.source, wanted)
	trialXattrs, readErr := xattrsOf(f)
	// Here even an unsupported Chtimes counts as a failure: without times, nothing shows that the file is unchanged.
	if cmp.Or(setErr, readErr, f.Close(), root.Chtimes(name, time.Time{}, s.source.ModTime())) != nil {
		return false
	}
	trial, err := root.Lstat(name)
	if err != nil {
		return false
	}
	trialOwner, _ := localOwner(trial)
	thereOwner, _ := localOwner(there)
	return trial.Mode() == there.Mode() && trial.ModTime().Equal(there.ModTime()) && trialOwner == thereOwner &&
		hasXattrs(s.dir.pathOf(s.name), trialXattrs)
}

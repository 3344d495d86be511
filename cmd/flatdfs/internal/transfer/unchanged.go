package transfer

import (
	"cmp"
	"io/fs"
	"os"
	"time"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/partial"
)

// contentLooksSame reports whether a local file or link can stay if its attributes are right.
// A file gets its name only together with all its bytes.
func (g *getter) contentLooksSame(root *os.Root, source *client.Info, there fs.FileInfo) bool {
	if g.Overwrite || there == nil || there.Mode().Type() != source.Type() {
		return false
	}
	if source.Type() == fs.ModeSymlink {
		target, err := root.Readlink(source.Name())
		return err == nil && target == source.LinkTarget()
	}
	return there.Size() == source.Size()
}

// hasClosestAttributes reports whether a new copy would get the very attributes that the old one
// has. It tries them on an empty file, since a file system does not say how it rounds
// or clamps times, or which modes and owners it keeps. A fixed tolerance would miss
// true changes on a target that keeps times exactly.
func hasClosestAttributes(root *os.Root, source *client.Info, there fs.FileInfo) bool {
	name := partial.Name(there.Name())
	f, err := root.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return false
	}
	defer root.Remove(name) //nolint:errcheck // the next run removes what is left
	// Without times, nothing tells that the file is unchanged.
	if cmp.Or(setOwnerAndMode(f, source), f.Close(), root.Chtimes(name, time.Time{}, source.ModTime())) != nil {
		return false
	}
	trial, err := root.Lstat(name)
	if err != nil {
		return false
	}
	trialOwner, _ := localOwner(trial)
	thereOwner, _ := localOwner(there)
	return trial.Mode() == there.Mode() && trial.ModTime().Equal(there.ModTime()) && trialOwner == thereOwner
}

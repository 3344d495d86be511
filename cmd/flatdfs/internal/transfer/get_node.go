package transfer

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/partial"
)

// stageNode creates a symbolic link or a special file under a temporary name.
func (g *getter) stageNode(ctx context.Context, root *os.Root, s stagedEntry) (stagedEntry, error) {
	wanted, err := g.remoteXattrs(ctx, s.source)
	if err != nil {
		return s, err
	}
	s.temporary = partial.Name(s.name)
	kind, isLink := specialKind(s.source.Mode()), s.source.Type() == fs.ModeSymlink
	if isLink {
		kind, err = "a link", root.Symlink(s.source.LinkTarget(), s.temporary)
	} else {
		err = makeNode(root, s.temporary, s.source)
	}
	if err != nil && unlessRefused(err) == nil {
		return s, fmt.Errorf("%w; it is %s, and if you cannot make one there, leave it out with --exclude",
			s.dir.explain(s.name, err), kind)
	}
	if err == nil {
		var lost []attribute
		lost, err = setNodeAttributes(root, s.temporary, s.source, wanted)
		g.lostAttributes.addAll(lost, s.dir.pathOf(s.name))
	}
	if s.id, err = g.checkStaged(root, s, s.dir.explain(s.name, err)); err == nil && isLink {
		g.copiedLink(s.dir.pathOf(s.name))
	}
	return s, err
}

// setNodeAttributes is setAttributes for what cannot be opened. It also sets the time.
func setNodeAttributes(root *os.Root, name string, source *client.Info, wanted xattrs) ([]attribute, error) {
	uid, gid := ownerToSet(source)
	if err := unlessRefused(root.Lchown(name, uid, gid)); err != nil {
		return nil, err
	}
	isLink := source.Type() == fs.ModeSymlink
	if isLink && len(wanted) == 0 {
		return nil, unlessRefused(setLinkTime(root, name, source.ModTime()))
	}
	now, err := root.Lstat(name)
	if err != nil {
		return nil, err
	}
	lost, err := setXattrs(wanted, sameOwner(source, now), func(attr string, value []byte) error {
		return setNodeXattr(root, name, attr, value)
	})
	if err != nil {
		return nil, err
	}
	if isLink {
		return lost, unlessRefused(setLinkTime(root, name, source.ModTime()))
	}
	if err := unlessRefused(root.Chmod(name, allowedMode(source, now))); err != nil {
		return nil, err
	}
	return lost, unlessRefused(root.Chtimes(name, time.Time{}, source.ModTime()))
}

func specialKind(mode fs.FileMode) string {
	switch mode.Type() {
	case fs.ModeNamedPipe:
		return "a FIFO"
	case fs.ModeSocket:
		return "a socket"
	default:
		return "a device"
	}
}

func sameDevice(remote *client.Info, local fs.FileInfo) bool {
	major, minor := remote.Device()
	localMajor, localMinor := deviceNumber(local)
	return remote.Mode()&fs.ModeDevice == 0 || major == localMajor && minor == localMinor
}

package transfer

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"strings"
	"syscall"

	"github.com/flatdfs/flatdfs/client"
)

// putName copies one name of anything but a directory. The argument there describes what has that name, or is nil.
func (j *Job) putName(ctx context.Context, e entry, info fs.FileInfo, there *client.Info) error {
	e.listed = localIdentity(info)
	return j.copyName(fileName{
		source: e.listed, there: remoteIdentity(there), target: e.remote,
		skip: func() { j.skip(info) },
		link: func(a anchor) error { return j.putHardLink(ctx, e, info, there, a) },
		copy: func(claim func() bool) (anchor, error) {
			if kept, err := j.keepRemote(ctx, e, info, there, claim); kept || err != nil {
				return anchor{id: remoteIdentity(there).id, path: e.remote}, err
			}
			if info.Mode().IsRegular() {
				return anchor{path: e.remote}, j.putRegular(ctx, e, there)
			}
			return anchor{path: e.remote}, j.putNode(ctx, e, info, there)
		},
	})
}

// looksStored reports whether the remote entry has the local one's type, mode, size and modification time. That time
// is committed together with the bytes, so an interrupted upload never matches.
func (j *Job) looksStored(e entry, info fs.FileInfo, there *client.Info) bool {
	switch {
	case j.Overwrite || e.named || there == nil || !there.ModTime().Equal(storableTime(info.ModTime())):
		return false
	case info.Mode().Type() == fs.ModeSymlink:
		target, err := os.Readlink(e.local)
		return err == nil && there.LinkTarget() == target
	case info.Mode().IsRegular():
		return there.Mode() == info.Mode() && there.Size() == info.Size()
	}
	return there.Mode() == info.Mode() && sameDevice(there, info)
}

// keepRemote reports whether the remote entry can stay. If only its owner or extended attributes differ, it sets them.
func (j *Job) keepRemote(
	ctx context.Context, e entry, info fs.FileInfo, there *client.Info, claim func() bool,
) (kept bool, err error) {
	if !j.looksStored(e, info, there) {
		return false, nil
	}
	local, err := xattrsAt(e.local)
	if err != nil {
		return false, err
	}
	stored, err := j.remoteXattrs(ctx, there)
	if errors.Is(err, client.ErrStale) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	wanted, err := j.storableXattrs(ctx, e.remote, local)
	if err != nil {
		return false, err
	}
	o, known := localOwner(info)
	otherOwner, otherXattrs := known && o != remoteOwner(there), !wanted.equal(stored)
	// A privileged file is uploaded again, or bytes that another user wrote would run with these privileges.
	privileged := info.Mode()&setID != 0 || wanted.has(capabilityXattr)
	changeable := info.Mode().IsRegular() && there.Links() == 1 && !privileged && !j.dry()
	if (otherOwner || otherXattrs) && !changeable || !claim() {
		return false, nil
	}
	j.skip(info)
	if otherOwner {
		err = j.client.Chown(ctx, e.remote, o.uid, o.gid)
	}
	if otherXattrs && err == nil {
		err = j.client.SetAttrs(ctx, e.remote, client.WithXattrs(wanted))
	}
	return true, err
}

func (j *Job) putRegular(ctx context.Context, e entry, there *client.Info) error {
	if there == nil || there.Mode().IsRegular() {
		return j.putFile(ctx, e, there)
	}
	if !there.IsDir() && !j.dry() {
		if canUnlink, err := j.hasFormat2(ctx); err != nil {
			return err
		} else if canUnlink {
			return j.putFile(ctx, e, there)
		}
	}
	if err := j.clearRemote(ctx, e, there); err != nil {
		return err
	}
	return j.putFile(ctx, e, nil)
}

// putNode copies a symbolic link or a special file.
func (j *Job) putNode(ctx context.Context, e entry, info fs.FileInfo, there *client.Info) (err error) {
	var target string
	isLink := info.Mode().Type() == fs.ModeSymlink
	if isLink {
		target, err = os.Readlink(e.local)
	} else {
		err = j.checkStorable(ctx, e.local, info.Mode())
	}
	if err != nil {
		return err
	}
	if there != nil && (there.Type() != info.Mode().Type() || !j.dry()) {
		if err := j.clearRemote(ctx, e, there); err != nil {
			return err
		}
	}
	if j.skipForDryRun(Copy, e.remote) {
		return nil
	}
	local, err := xattrsAt(e.local)
	if err != nil {
		return err
	}
	options, err := j.writeOptions(ctx, e.remote, info, local, nil)
	if err != nil {
		return err
	}
	if !isLink {
		major, minor := deviceNumber(info)
		return j.client.Mknod(ctx, e.remote, info.Mode(), major, minor, options...)
	}
	if err = j.client.Symlink(ctx, target, e.remote, options...); err == nil {
		j.copiedLink(e.local)
	}
	return err
}

// checkStorable fails if the cluster cannot store a special file of that mode.
func (j *Job) checkStorable(ctx context.Context, local string, mode fs.FileMode) error {
	if mode&fs.ModeIrregular != 0 {
		return fmt.Errorf("%s is of a type that FlatDFS does not store; leave it out with --exclude", local)
	}
	if can, err := j.hasFormat2(ctx); can || err != nil {
		return err
	}
	return fmt.Errorf("%s is %s and was skipped, since the cluster's namespace is in format 1; "+
		"upgrade the cluster, or leave it out with --exclude", local, specialKind(mode))
}

// putHardLink gives an anchor another name.
func (j *Job) putHardLink(ctx context.Context, e entry, info fs.FileInfo, there *client.Info, a anchor) error {
	if can, err := j.hasFormat2(ctx); err != nil {
		return err
	} else if !can {
		return errCannotLink
	}
	if there != nil && there.IsDir() {
		// If the link is then refused, the copy clears the name again, which finds nothing.
		if err := j.clearRemote(ctx, e, there); err != nil {
			return err
		}
		there = nil
	}
	if j.skipForDryRun(Copy, e.remote) {
		return nil
	}
	var err error
	if there == nil {
		err = j.client.Link(ctx, a.path, e.remote)
	}
	if there != nil || errors.Is(err, fs.ErrExist) {
		err = j.linkOver(ctx, a.path, e.remote)
	}
	switch {
	case errors.Is(err, syscall.EXDEV), errors.Is(err, syscall.EMLINK), errors.Is(err, fs.ErrNotExist):
		return errCannotLink
	case err == nil:
		j.countHardLink(info, e.local)
	}
	return err
}

// linkOver replaces remote with a link to from, in one step. It leaves remote alone if the link is refused.
func (j *Job) linkOver(ctx context.Context, from, remote string) error {
	// The temporary name is the same in every run, so that one that was left by a killed run is found again.
	at := strings.LastIndexByte(remote, '/') + 1
	temporary := fmt.Sprintf("%s.flatdfs-%08x.link", remote[:at], crc32.ChecksumIEEE([]byte(remote[at:])))
	// An interruption must not come between the two steps.
	ctx = context.WithoutCancel(ctx)
	err := j.client.Link(ctx, from, temporary)
	if errors.Is(err, fs.ErrExist) {
		if err = j.client.Remove(ctx, temporary); err == nil {
			err = j.client.Link(ctx, from, temporary)
		}
	}
	if err != nil {
		return err
	}
	if err = j.client.Rename(ctx, temporary, remote); err != nil {
		_ = j.client.Remove(ctx, temporary)
	}
	return err
}

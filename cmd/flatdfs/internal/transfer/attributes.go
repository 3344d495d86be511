package transfer

import (
	"errors"
	"io/fs"
	"math"
	"os"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/client"
)

const (
	setID = fs.ModeSetuid | fs.ModeSetgid
	// coarsestTick is the resolution of timestamps on FAT. A time that is off by less is not reported as lost.
	coarsestTick = 2 * time.Second
)

type owner struct{ uid, gid int }

func remoteOwner(info *client.Info) owner {
	uid, gid := info.Owner()
	return owner{uid, gid}
}

// The process's IDs are looked up once, to save system calls for each file.
var (
	isRoot       = os.Geteuid() == 0
	processOwner = owner{os.Getuid(), os.Getgid()}
)

// storableTime returns the time nearest to t that FlatDFS can store.
func storableTime(t time.Time) time.Time {
	switch first, last := time.Unix(0, math.MinInt64), time.Unix(0, math.MaxInt64); {
	case t.Before(first):
		return first
	case t.After(last):
		return last
	}
	return t
}

func sameOwner(remote *client.Info, local fs.FileInfo) bool {
	o, known := localOwner(local)
	return known && o == remoteOwner(remote)
}

// allowedMode returns the mode for a local copy. It drops setuid and setgid unless the copy has the source's owner,
// since the program would otherwise run with somebody else's rights.
func allowedMode(source *client.Info, copied fs.FileInfo) fs.FileMode {
	if sameOwner(source, copied) {
		return source.Mode()
	}
	return source.Mode() &^ setID
}

// hasAttributes reports whether a local entry already has the source's time and mode and, if this process is root, its
// owner.
func hasAttributes(source *client.Info, copied fs.FileInfo) bool {
	return copied.ModTime().Equal(source.ModTime()) && (!isRoot || sameOwner(source, copied)) &&
		(source.Type() == fs.ModeSymlink || copied.Mode() == allowedMode(source, copied))
}

// ownerToSet returns the arguments for chown. Only root can change a file's user, so for anyone else uid is -1, which
// leaves it unchanged. They may still set the group to one of their own.
func ownerToSet(source *client.Info) (uid, gid int) {
	if uid, gid = source.Owner(); !isRoot {
		uid = -1
	}
	return uid, gid
}

// setAttributes gives f the source's owner and mode and the wanted extended attributes, as far as it can. It reads the
// owner back before it allows setuid, setgid or capabilities, because some file systems accept chown and ignore it.
// It returns what was lost of the extended attributes.
func setAttributes(f *os.File, source *client.Info, wanted xattrs) (lost []attribute, err error) {
	now, err := f.Stat()
	if err == nil && !sameOwner(source, now) {
		if err = unlessRefused(f.Chown(ownerToSet(source))); err == nil {
			now, err = f.Stat()
		}
	}
	if err != nil {
		return nil, err
	}
	set := func(name string, value []byte) error { return setXattr(f, name, value) }
	if lost, err = setXattrs(wanted, sameOwner(source, now), set); err != nil {
		return nil, err
	}
	return lost, unlessRefused(f.Chmod(allowedMode(source, now)))
}

// unlessRefused returns err, or nil if it only says that an attribute is not permitted or not supported.
func unlessRefused(err error) error {
	for _, refusal := range []error{fs.ErrPermission, errors.ErrUnsupported, syscall.EINVAL, syscall.EOVERFLOW} {
		if errors.Is(err, refusal) {
			return nil
		}
	}
	return err
}

// compare records the attributes of source that the local copy did not get.
func (l *lostAttributes) compare(target string, source *client.Info, copied fs.FileInfo) {
	if isRoot && !sameOwner(source, copied) {
		l.add(lostOwner, target)
	}
	if copied.ModTime().Sub(source.ModTime()).Abs() >= coarsestTick {
		l.add(lostTime, target)
	}
	switch mode := allowedMode(source, copied); {
	case source.Type() == fs.ModeSymlink:
	case mode != source.Mode():
		l.add(lostSetID, target)
	case mode != copied.Mode():
		l.add(lostMode, target)
	}
}

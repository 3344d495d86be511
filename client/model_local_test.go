//go:build linux

package client_test

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// abilities are those that only some local file systems, or some users, have.
type abilities struct {
	xattrs, holes, directoryLinks bool
	owners                        []owner // that a file can be given
}

type owner struct{ uid, gid int }

func probeAbilities(t *testing.T, dir string) abilities {
	f := get(os.Create(dir + "/abilities"))(t)
	must(t, os.Mkdir(dir+"/subdirectory", 0o700))
	can := abilities{
		xattrs:         unix.Setxattr(f.Name(), "user.a", []byte("b"), 0) == nil,
		holes:          localFile{f}.PunchHole(0, 1) == nil,
		directoryLinks: localEntry(".", get(os.Stat(dir))(t)).links == 3,
		owners:         []owner{{os.Getuid(), os.Getgid()}},
	}
	if f.Chown(1, 2) == nil && f.Chown(3, 4) == nil {
		can.owners = append(can.owners, owner{1, 2}, owner{3, 4})
	}
	must(t, f.Close())
	t.Logf("the local folder has %+v", can)
	return can
}

// localFile gives a local file the methods of a client.File.
type localFile struct{ *os.File }

func (f localFile) PunchHole(offset, length int64) error {
	return unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, length)
}

// Sync saves the time of a flush, which has no effect that the model can see.
func (localFile) Sync() error { return nil }

func (m *model) leadsToSpecial(name string) bool {
	info, err := os.Stat(m.local(name))
	return err == nil && info.Mode()&(fs.ModeNamedPipe|fs.ModeSocket) != 0
}

// openLocal adds where FlatDFS differs from POSIX: creating a file creates its parents,
// a special file cannot be opened, and reads do not move the access time.
func (m *model) openLocal(name string, flag int) (*os.File, error) {
	if m.leadsToSpecial(name) && flag&os.O_EXCL == 0 {
		return nil, syscall.EINVAL
	}
	flag |= unix.O_NOATIME
	_, absent := os.Stat(m.local(name))
	f, err := os.OpenFile(m.local(name), flag, 0o644)
	if errors.Is(err, fs.ErrNotExist) && flag&os.O_CREATE != 0 && m.mkdirAll(path.Dir(name)) == nil {
		f, err = os.OpenFile(m.local(name), flag, 0o644)
	}
	if err == nil && absent != nil {
		err = f.Chmod(0o644) // whatever the umask
	}
	return f, err
}

func (m *model) mkdirAll(name string) error {
	if info, err := os.Stat(m.local(name)); err == nil && info.IsDir() {
		return nil
	}
	err := os.Mkdir(m.local(name), 0o755)
	if errors.Is(err, fs.ErrNotExist) && m.mkdirAll(path.Dir(name)) == nil {
		err = os.Mkdir(m.local(name), 0o755)
	}
	if err != nil {
		return err
	}
	return os.Chmod(m.local(name), 0o755)
}

// readLocal takes a local path, and leaves the access time alone.
func readLocal(local string) ([]byte, error) {
	f, err := os.OpenFile(local, os.O_RDONLY|unix.O_NOATIME, 0)
	if err != nil {
		return nil, err
	}
	info, err := f.Stat()
	var data []byte
	if err == nil {
		data = make([]byte, max(info.Size(), 1)) // so that reading a directory fails
		_, err = io.ReadFull(f, data)
	}
	if errors.Is(err, io.EOF) {
		data, err = nil, nil
	}
	return data, errors.Join(err, f.Close())
}

// listLocal takes a local path, and leaves the access time alone.
func (m *model) listLocal(local string) []string {
	f := get(os.OpenFile(local, os.O_RDONLY|unix.O_NOATIME, 0))(m.t)
	names, err := f.Readdirnames(0)
	must(m.t, errors.Join(err, f.Close()))
	slices.Sort(names)
	return names
}

// moveIn renames something from the scratch folder to name, whose missing parents it creates.
func (m *model) moveIn(local, name string) error {
	err := syscall.Rename(local, m.local(name))
	if errors.Is(err, fs.ErrNotExist) && m.mkdirAll(path.Dir(name)) == nil {
		err = syscall.Rename(local, m.local(name))
	}
	must(m.t, os.RemoveAll(local))
	return err
}

// copyLocal is cp -a, but makes separate files of hard links.
func (m *model) copyLocal(from, to string) {
	e := localEntry(from, get(os.Lstat(from))(m.t))
	switch e.mode.Type() {
	case fs.ModeDir:
		must(m.t, os.Mkdir(to, 0o700))
		for _, name := range m.listLocal(from) {
			m.copyLocal(from+"/"+name, to+"/"+name)
		}
	case fs.ModeSymlink:
		must(m.t, os.Symlink(get(os.Readlink(from))(m.t), to))
	case 0:
		must(m.t, os.WriteFile(to, get(readLocal(from))(m.t), 0o600))
	default:
		must(m.t, mknodLocal(to, e.mode))
	}
	if e.mode.Type() != fs.ModeSymlink {
		for attr, value := range m.localXattrs(from) {
			must(m.t, unix.Setxattr(to, attr, value, 0))
		}
		must(m.t, os.Chmod(to, e.mode))
	}
	must(m.t, errors.Join(os.Lchown(to, e.owner.uid, e.owner.gid), setLocalTimes(to, &e.atime, &e.mtime)))
}

func mknodLocal(local string, mode fs.FileMode) error {
	kind := uint32(unix.S_IFIFO)
	if mode.Type() == fs.ModeSocket {
		kind = unix.S_IFSOCK
	}
	if err := unix.Mknod(local, kind, 0); err != nil {
		return err
	}
	return os.Chmod(local, mode) // whatever the umask
}

// setLocalTimes leaves a nil time alone, and does not follow a symbolic link.
func setLocalTimes(local string, atime, mtime *int64) error {
	times := []unix.Timespec{{Nsec: unix.UTIME_OMIT}, {Nsec: unix.UTIME_OMIT}}
	for i, nanos := range []*int64{atime, mtime} {
		if nanos != nil {
			times[i] = unix.NsecToTimespec(*nanos)
		}
	}
	return unix.UtimesNanoAt(unix.AT_FDCWD, local, times, unix.AT_SYMLINK_NOFOLLOW)
}

func getLocalXattr(local, attr string) ([]byte, error) {
	value := make([]byte, kib)
	n, err := unix.Getxattr(local, attr, value)
	return value[:max(n, 0)], err
}

// listLocalXattrs leaves out what the system adds by itself, such as a security label.
func listLocalXattrs(local string) ([]string, error) {
	list := make([]byte, kib)
	n, err := unix.Listxattr(local, list)
	names := strings.Split(string(list[:max(n, 0)]), "\x00")
	slices.Sort(names)
	return slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, "user.") }), err
}

func (m *model) localXattrs(local string) map[string][]byte {
	attrs := map[string][]byte{}
	if m.can.xattrs {
		for _, attr := range get(listLocalXattrs(local))(m.t) {
			attrs[attr] = get(getLocalXattr(local, attr))(m.t)
		}
	}
	return attrs
}

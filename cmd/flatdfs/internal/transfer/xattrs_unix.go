//go:build linux || darwin

package transfer

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// usualXattrBytes is enough for most lists of names and most values, which then take one system call.
const usualXattrBytes = 256

// xattrsAt returns the attributes of a local entry. It does not follow a link.
func xattrsAt(path string) (xattrs, error) {
	return readXattrs(path,
		func(buf []byte) (int, error) { return unix.Llistxattr(path, buf) },
		func(name string, buf []byte) (int, error) { return unix.Lgetxattr(path, name, buf) })
}

func xattrsOf(f *os.File) (all xattrs, err error) {
	err = withDescriptor(f, func(fd int) (err error) {
		all, err = readXattrs(f.Name(),
			func(buf []byte) (int, error) { return unix.Flistxattr(fd, buf) },
			func(name string, buf []byte) (int, error) { return unix.Fgetxattr(fd, name, buf) })
		return err
	})
	return all, err
}

func readXattrs(path string, list func([]byte) (int, error), get func(string, []byte) (int, error)) (xattrs, error) {
	listed, err := readSized(list)
	// macOS gives EPERM for a type of file that can have none.
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, unix.EPERM) || err == nil && len(listed) == 0 {
		return nil, nil
	} else if err != nil {
		return nil, &fs.PathError{Op: "list the extended attributes of", Path: path, Err: err}
	}
	all := xattrs{}
	for name := range strings.SplitSeq(strings.TrimSuffix(string(listed), "\x00"), "\x00") {
		if !isCopied(name) {
			continue
		}
		switch value, err := readSized(func(buf []byte) (int, error) { return get(name, buf) }); {
		case err == nil:
			all[name] = value
		case !errors.Is(err, errNoXattr): // which means that it was removed since it was listed
			return nil, &fs.PathError{Op: "read the extended attributes of", Path: path, Err: err}
		}
	}
	return all, nil
}

// readSized calls read with a buffer that is large enough. Given none, read must return the size that it needs.
func readSized(read func([]byte) (int, error)) ([]byte, error) {
	for size := usualXattrBytes; ; {
		buf := make([]byte, size+1)
		switch n, err := read(buf); {
		case err == nil && n < len(buf): // macOS may cut a value off without an error
			return buf[:n], nil
		case errors.Is(err, unix.EINTR):
		case err == nil, errors.Is(err, unix.ERANGE):
			if size, err = read(nil); err != nil {
				return nil, err
			}
		default:
			return nil, err
		}
	}
}

func setXattr(f *os.File, name string, value []byte) error {
	return withDescriptor(f, func(fd int) error { return unix.Fsetxattr(fd, name, value, 0) })
}

func removeXattr(f *os.File, name string) error {
	return withDescriptor(f, func(fd int) error { return unix.Fremovexattr(fd, name) })
}

// withDescriptor avoids f.Fd, which may cost system calls to make the file blocking.
func withDescriptor(f *os.File, use func(fd int) error) error {
	conn, err := f.SyscallConn()
	if err != nil {
		return err
	}
	controlErr := conn.Control(func(fd uintptr) {
		for err = unix.EINTR; errors.Is(err, unix.EINTR); {
			err = use(int(fd))
		}
	})
	return cmp.Or(controlErr, err)
}

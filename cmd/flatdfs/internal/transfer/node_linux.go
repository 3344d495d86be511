package transfer

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/flatdfs/flatdfs/client"
)

var nodeTypes = map[fs.FileMode]uint32{
	fs.ModeNamedPipe: unix.S_IFIFO, fs.ModeSocket: unix.S_IFSOCK,
	fs.ModeDevice: unix.S_IFBLK, fs.ModeDevice | fs.ModeCharDevice: unix.S_IFCHR,
}

// makeNode creates a special file like source, which nobody may open yet.
func makeNode(dir *os.Root, name string, source *client.Info) error {
	// The system call takes 32 bits, and would silently make another device of a larger number.
	const maxMajor, maxMinor = 1<<12 - 1, 1<<20 - 1
	major, minor := source.Device()
	if major > maxMajor || minor > maxMinor {
		return unix.EOVERFLOW
	}
	return inDir(dir, func(fd int) error {
		return unix.Mknodat(fd, name, nodeTypes[source.Type()], int(unix.Mkdev(major, minor)))
	})
}

// setNodeXattr sets an attribute of a link or special file, neither of which may be opened. It goes through /proc, so
// that no link on the way to dir is followed.
func setNodeXattr(dir *os.Root, name, attr string, value []byte) error {
	return inDir(dir, func(fd int) error {
		err := unix.Lsetxattr(fmt.Sprintf("/proc/self/fd/%d/%s", fd, name), attr, value, 0)
		if errors.Is(err, fs.ErrNotExist) { // /proc is not mounted
			return errors.ErrUnsupported
		}
		return err
	})
}

func inDir(dir *os.Root, use func(fd int) error) error {
	f, err := dir.Open(".")
	if err != nil {
		return err
	}
	defer f.Close()
	return withDescriptor(f, use)
}

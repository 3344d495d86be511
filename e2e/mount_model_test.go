//go:build linux && fuse

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// folderCall has the arguments of one random call.
type folderCall struct {
	file, otherFile, dir, otherDir string
	// fd is one of a few descriptors that stay open between calls, or -1.
	fd     *int
	data   []byte
	offset int64
}

func (c folderCall) read(fd int) (string, error) {
	var stat unix.Stat_t
	data := make([]byte, 4<<20)
	n, err := unix.Pread(fd, data, 0) // in one call, since a second would hide a short read
	err = errors.Join(err, unix.Fstat(fd, &stat))
	return fmt.Sprint(n, crc32.ChecksumIEEE(data), stat.Mode, stat.Nlink, stat.Size), err
}

func (c folderCall) withOpen(flags int, do func(fd int) (string, error)) (string, error) {
	fd, err := unix.Open(c.file, flags|unix.O_CLOEXEC, 0o644)
	if err != nil {
		return "", err
	}
	defer unix.Close(fd)
	return do(fd)
}

func written(n int, err error) (string, error) { return fmt.Sprint(n), err }

// folderCalls return what a program sees.
var folderCalls = []func(c folderCall) (string, error){
	func(c folderCall) (string, error) { return "write", os.WriteFile(c.file, c.data, 0o644) },
	func(c folderCall) (string, error) { return c.withOpen(unix.O_RDONLY, c.read) },
	func(c folderCall) (string, error) { return "link", unix.Link(c.file, c.otherFile) },
	func(c folderCall) (string, error) { return "rename", unix.Rename(c.file, c.otherFile) },
	func(c folderCall) (string, error) { return "unlink", unix.Unlink(c.file) },
	func(c folderCall) (string, error) { return "truncate", unix.Truncate(c.file, c.offset) },
	func(c folderCall) (string, error) { return "chmod", unix.Chmod(c.file, 0o600+uint32(c.offset%64)) },
	func(c folderCall) (string, error) { return "mkdir", unix.Mkdir(c.dir, 0o755) },
	func(c folderCall) (string, error) { return "rmdir", unix.Rmdir(c.dir) },
	func(c folderCall) (string, error) {
		_, _ = os.Stat(c.dir) // as mv does
		_, _ = os.Stat(c.otherDir)
		return "move", unix.Rename(c.dir, c.otherDir)
	},
	func(c folderCall) (string, error) {
		return "exchange", unix.Renameat2(unix.AT_FDCWD, c.file, unix.AT_FDCWD, c.otherFile, unix.RENAME_EXCHANGE)
	},
	func(c folderCall) (string, error) {
		entries, err := os.ReadDir(c.dir)
		return fmt.Sprint(entries), err
	},
	func(c folderCall) (string, error) {
		return c.withOpen(unix.O_WRONLY|unix.O_APPEND, func(fd int) (string, error) {
			return written(unix.Write(fd, c.data[:min(len(c.data), 5000)]))
		})
	},
	func(c folderCall) (_ string, err error) {
		_ = unix.Close(*c.fd)
		*c.fd, err = unix.Open(c.file, unix.O_RDWR|unix.O_CREAT|unix.O_CLOEXEC, 0o644)
		return "open", err
	},
	func(c folderCall) (string, error) { return c.read(*c.fd) },
	func(c folderCall) (string, error) { return written(unix.Pwrite(*c.fd, c.data, c.offset)) },
	func(c folderCall) (string, error) { return "fsync", unix.Fsync(*c.fd) },
	func(c folderCall) (string, error) {
		const punch = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE
		return "punch", unix.Fallocate(*c.fd, punch, c.offset, int64(len(c.data)))
	},
}

// randomCall makes the call that a seed stands for, and describes it and its result.
func randomCall(seed uint64, top string, fds *[2]int) string {
	r := rand.New(rand.NewPCG(seed, 0))
	pick := func(names ...string) string { return top + "/" + names[r.IntN(len(names))] }
	file := func() string { return pick("a", "b", "d/a", "d/b", "e/a", "d/s/a", "e/s/a") }
	dir := func() string { return pick("d", "e", "d/s", "e/s") }
	size, kind, fd := []int{1, 100, 5000, 70_000, 1_500_000}[r.IntN(5)], r.IntN(len(folderCalls)), r.IntN(len(fds))
	c := folderCall{
		file(), file(), dir(), dir(), &fds[fd], bytes.Repeat([]byte{byte(seed) | 1}, size), int64(r.IntN(size)),
	}
	result, err := folderCalls[kind](c)
	errno, _ := errors.AsType[syscall.Errno](err)
	return strings.ReplaceAll(fmt.Sprintln(kind, c.file, c.otherFile, c.dir, c.otherDir, fd, size, c.offset, "gives",
		result, errno), top, "")
}

func TestMountsThatTakeTurnsAgreeWithALocalFolder(t *testing.T) {
	c := mountCluster(t, shape{diskSize: "4GiB"})
	mounts := []*mount{c.mount(), c.mount()}
	for seed := *faultSeed; seed < *faultSeed+12**faultSeeds; seed++ {
		r, local, top := rand.New(rand.NewPCG(seed, 0)), t.TempDir(), fmt.Sprint(seed)
		for _, dir := range []string{local, mounts[0].path(top)} {
			must(t, errors.Join(os.MkdirAll(dir+"/d/s", 0o755), os.Mkdir(dir+"/e", 0o755)))
		}
		localFDs, fds, turn, log := [2]int{-1, -1}, [2]int{-1, -1}, 0, ""
		for range 100 {
			if r.IntN(10) == 0 {
				turn = 1 - turn
			}
			call := r.Uint64()
			want, got := randomCall(call, local, &localFDs), randomCall(call, mounts[turn].path(top), &fds)
			if log += fmt.Sprint("mount ", turn, ": ", got); got != want {
				t.Errorf("seed %d:\n%sa local folder: %s", seed, log, want)
				break
			}
		}
		for _, fd := range append(localFDs[:], fds[:]...) {
			_ = unix.Close(fd)
		}
	}
	for _, m := range mounts {
		m.wantNoLoss(t)
	}
}

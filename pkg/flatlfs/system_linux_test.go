//go:build amd64 || arm64

package flatlfs

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

// forbidAIO does to this process what a strict seccomp profile would.
func forbidAIO(t *testing.T) {
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS}, // the number of the call
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: unix.SYS_IO_SETUP, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ERRNO | uint32(unix.EPERM)},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW},
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	must(t, unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0))
	_, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, unix.SECCOMP_FILTER_FLAG_TSYNC,
		uintptr(unsafe.Pointer(&program)))
	if errno != 0 {
		t.Skipf("no seccomp here: %v", errno)
	}
}

func TestThreadsTakeOverWhereAIOIsForbidden(t *testing.T) {
	if os.Getenv("FLATLFS_TEST_CHILD") == "" { // a filter cannot be lifted, so it gets a process of its own
		t.Parallel()
		child := exec.Command(os.Args[0], "-test.run", "^"+t.Name()+"$")
		child.Env = append(os.Environ(), "FLATLFS_TEST_CHILD=1")
		if out, err := child.CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
		return
	}
	forbidAIO(t)
	d, want := newRealDevice(t, 40<<20).open(), edgeSizes()
	must(t, want.write(d))
	if checkRanges(t, d, want); d.IOMode() != "threads" {
		t.Errorf("the mode is %s", d.IOMode())
	}
}

func needsRoot(t *testing.T) {
	if *loopSectors == 0 {
		t.Skip("needs root; run with -loop 512")
	}
}

func mountMemory(t *testing.T, kind, options string) string {
	needsRoot(t)
	dir := t.TempDir()
	must(t, unix.Mount("none", dir, kind, 0, options))
	t.Cleanup(func() { must(t, unix.Unmount(dir, 0)) })
	return dir
}

func openIn(t *testing.T, dir string) *Disk {
	dev, err := OpenDevice(filepath.Join(dir, "disk"), 64<<20)
	must(t, err)
	return open(t, dev)
}

func TestALoopDeviceUsesAIO(t *testing.T) {
	if needsRoot(t); newRealDevice(t, MinDeviceSize).open().IOMode() != "aio" {
		t.Fail()
	}
}

func TestAFileSystemWithoutDirectIOWorks(t *testing.T) {
	dir, want := mountMemory(t, "ramfs", ""), edgeSizes()
	d := openIn(t, dir)
	if must(t, errors.Join(want.write(d), d.Close())); d.IOMode() != "threads" {
		t.Errorf("the mode is %s", d.IOMode())
	}
	checkRanges(t, openIn(t, dir), want)
}

func TestAFullTmpfsRecoversWithoutARestart(t *testing.T) {
	dir, want := mountMemory(t, "tmpfs", "size=10m"), blocks{}
	d := openIn(t, dir)
	var err error
	for id := BlockID(1); err == nil; id++ {
		if err = d.Write(id, contentOf(id, 200<<10)); err == nil {
			want[id] = 200 << 10
		}
	}
	wantError(t, err, syscall.ENOSPC)
	want.exactlyIn(t, d)
	must(t, d.Delete(want.ids()...))
	eventually(t, "room", func() bool { return d.Write(0, contentOf(0, MaxBlockSize)) == nil && d.checkpoint() == nil })
	must(t, d.Close())
	blocks{0: MaxBlockSize}.exactlyIn(t, openIn(t, dir))
}

func TestRealFileSystemsAreRefusedAlsoOverAnOldDisk(t *testing.T) {
	needsRoot(t)
	dev := newRealDevice(t, 400<<20)
	for name, command := range map[string][]string{
		"ext4": {"mkfs.ext4", "-F", "-E", "nodiscard"},
		"XFS":  {"mkfs.xfs", "-f", "-K"},
		"swap": {"mkswap"},
	} {
		must(t, dev.open().Close())
		run(t, command[0], append(command[1:], dev.path)...)
		before := run(t, "cksum", dev.path)
		_, err := OpenPath(dev.path, 0)
		if !errors.Is(err, ErrForeign) || !strings.Contains(err.Error(), name) || run(t, "cksum", dev.path) != before {
			t.Fatalf("%s: %v", name, err)
		}
		raw, err := OpenDevice(dev.path, 0)
		must(t, err)
		must(t, errors.Join(Wipe(raw), raw.Close()))
	}
}

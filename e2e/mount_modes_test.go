//go:build linux && fuse

package e2e

import (
	"os"
	"os/exec"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func TestMountLetsOnlyOwnersAndWritersClearSetIDBits(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("this needs root")
	}
	c := mountCluster(t, shape{})
	const owner, other = 1001, 1002
	for _, m := range []*mount{c.mount("--allow-other"), c.mount("--allow-other", "--no-leases")} {
		dir := m.open(".", os.O_RDONLY) // the folders above the mount are closed to other users
		for _, test := range []struct {
			user       uint32
			script     string
			mode, want uint32
			refused    bool
		}{
			{other, "chown : f", 0o4755, 0o4755, true},
			{other, "chown : f < f", 0o2755, 0o2755, true},
			{other, "chown : f", 0o755, 0o755, false},
			{owner, "chown : f", 0o6755, 0o755, false},
			{0, "chown : f", 0o6755, 0o755, false},
			{other, "echo more 1<> f", 0o6777, 0o777, false},
			{other, "fallocate -l 4096 f", 0o6777, 0o777, false},
		} {
			must(t, unix.Mknod(m.path("f"), unix.S_IFREG, 0)) // without a descriptor, whose close would come late
			must(t, unix.Chown(m.path("f"), owner, owner))
			must(t, unix.Chmod(m.path("f"), test.mode))
			cmd := exec.Command("sh", "-c", "cd /proc/self/fd/3 && "+test.script)
			cmd.ExtraFiles = []*os.File{dir}
			cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: test.user, Gid: test.user}}
			out, err := cmd.CombinedOutput()
			var stat unix.Stat_t
			if must(t, unix.Stat(m.path("f"), &stat)); stat.Mode&0o7777 != test.want || (err != nil) != test.refused {
				t.Errorf("%+v left mode %o: %v %s", test, stat.Mode, err, out)
			}
			must(t, os.Remove(m.path("f")))
		}
	}
}

//go:build linux && fuse

package e2e

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/flatdfs/flatdfs/client"
)

func TestMountWithSyncCloseLosesNoClosedFile(t *testing.T) {
	c := mountCluster(t, shape{})
	m := c.mount("--sync-close")
	for i := range 20 {
		m.write(strconv.Itoa(i), "closed")
	}
	_ = m.stop(syscall.SIGKILL)
	if got := c.run("cat", "/19"); got != "closed" {
		t.Errorf("the last file has %q", got)
	}
}

// inPrivateMounts runs a script as root, with mounts of its own that end with it, and with /sbin and /dev hidden
// where the script mounts over them. $0 is a folder that anybody can use, with a copy of the binary.
func inPrivateMounts(t *testing.T, c *cluster, script string) string {
	if os.Geteuid() != 0 {
		t.Skip("this needs root")
	}
	dir, err := os.MkdirTemp("", "flatdfs-ways-")
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	must(t, os.Chmod(dir, 0o777))
	output(t, exec.Command("cp", *binary, filepath.Join(dir, "flatdfs")))
	// The script is the first process of a namespace, so all that it starts ends with it.
	cmd := exec.CommandContext(t.Context(), "timeout", "-sKILL", "60",
		"unshare", "--mount", "--pid", "--kill-child", "--mount-proc", "sh", "-ec", script, dir)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "FLATDFS_MASTER="+c.address())
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v:\n%s", err, out)
	}
	return string(out)
}

func TestMountFromFstab(t *testing.T) {
	c := mountCluster(t, shape{})
	must(t, c.dial().WriteFile(t.Context(), "/data/f", []byte("from the cluster\n")))
	out := inPrivateMounts(t, c, `
		mkdir mnt upper work && mount -t tmpfs none upper && mkdir upper/u upper/w
		mount -t overlay -o "lowerdir=/sbin/,upperdir=$0/upper/u,workdir=$0/upper/w" none /sbin/
		ln -s "$0/flatdfs" /sbin/mount.flatdfs
		echo "$FLATDFS_MASTER:/absent $0/mnt flatdfs _netdev,log=$0/log 0 0" > fstab
		mount --fstab fstab "$0/mnt" || echo "status $?"
		sed -i s/absent/data/ fstab
		mount --fstab fstab "$0/mnt"
		cat mnt/f
		echo new > mnt/g
		umount mnt
		./flatdfs cat /data/g`)
	wantIn(t, out, `the root "/absent"`, "status 32", "from the cluster\nnew\n")
}

func TestMountAsAUser(t *testing.T) {
	c := mountCluster(t, shape{})
	if _, err := exec.LookPath("fusermount3"); errors.Is(err, exec.ErrNotFound) {
		t.Skip("this needs fusermount3")
	}
	must(t, c.dial().Mkdir(t.Context(), "/open", 0o777))
	out := inPrivateMounts(t, c, `
		user() { setpriv --reuid 65534 --regid 65534 --clear-groups "$@"; }
		mkdir mnt roots && chown 65534 mnt
		mount -t tmpfs none /dev && mknod -m 666 /dev/null c 1 3
		user ./flatdfs mount mnt || true
		mknod -m 600 /dev/fuse c 10 229
		user ./flatdfs mount mnt || true
		chmod 666 /dev/fuse
		user ./flatdfs mount roots || true
		user ./flatdfs mount --root /open mnt &
		until grep -q "$0/mnt " /proc/mounts; do sleep 0.05; done
		user sh -c 'echo mine > mnt/f'
		user fusermount3 -u mnt
		wait $!
		./flatdfs cat /open/f`)
	wantIn(t, out, "modprobe fuse", "chmod 666 /dev/fuse", "you must own the folder")
	if !strings.HasSuffix(out, "mine\n") {
		t.Errorf("the script printed:\n%s", out)
	}
	c.await("no mount", func(s *client.Status) bool { return s.MountCount == 0 })
}

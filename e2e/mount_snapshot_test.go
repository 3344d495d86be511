//go:build linux && fuse

package e2e

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	fusefs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
)

func TestMountReadsSnapshotsAndFollowsARollback(t *testing.T) {
	c := mountCluster(t, shape{})
	c.run("volume", "create", "/v")
	m, other := c.mount("--root", "/v"), c.mount()
	must(t, os.Mkdir(m.path("d"), 0o755))
	m.write("d/closed", "closed")
	open := m.open("open", os.O_RDWR|os.O_CREATE)
	_, err := open.WriteString("unsent")
	must(t, err)
	m.want(".snapshots/s/open", "")
	c.run("snapshot", "create", "/v", "s")

	_, err = open.WriteAt([]byte("SENT"), 2)
	must(t, errors.Join(err, os.RemoveAll(m.path("d"))))
	m.write("new", "new")
	other.want("v/open", "unSENT")
	m.want(".snapshots/s/open", "unsent")
	other.want("v/.snapshots/s/d/closed", "closed")
	wantErrno(t, os.WriteFile(m.path(".snapshots/s/open"), nil, 0o644), syscall.EROFS)
	wantErrno(t, os.Remove(m.path(".snapshots/s/open")), syscall.EROFS)
	wantErrno(t, os.Mkdir(m.path(".snapshots/new"), 0o755), syscall.EROFS)
	if listed := output(t, exec.Command("ls", "-A", m.folder)); listed != "new\nopen\n" {
		t.Errorf("the listing is %q", listed)
	}

	c.run("snapshot", "restore", "/v", "s")
	if got, err := io.ReadAll(io.NewSectionReader(open, 0, 100)); string(got) != "unsent" {
		t.Errorf("the open file has %q: %v", got, err)
	}
	m.want("new", "")
	other.want("v/open", "unsent")
	output(t, exec.Command("diff", "-r", m.folder, m.path(".snapshots/s")))
	c.run("snapshot", "rm", "/v", "s")
	m.want(".snapshots/s/open", "")
}

func TestMountThatIsBusyHoldsNoSnapshotUp(t *testing.T) {
	c := mountCluster(t, shape{})
	m, sdk := c.mount(), c.dial()
	var written atomic.Int64
	var stop atomic.Bool
	done := make(chan error)
	name := func(i int64) string { return fmt.Sprint(i/100, "/", i/5, "/", i) }
	go func() {
		var err error
		for i := int64(0); err == nil && !stop.Load(); i++ {
			err = errors.Join(os.MkdirAll(m.path(name(i)+"/.."), 0o755),
				os.WriteFile(m.path(name(i)), []byte("x"), 0o644))
			written.Store(i)
		}
		done <- err
	}()
	for round := range int64(5) {
		awaitTrue(t, "more files", func() bool { return written.Load() > 200*(round+1) })
		last := written.Load()
		must(t, sdk.CreateSnapshot(t.Context(), "/", fmt.Sprint(round)))
		if data, err := sdk.ReadFile(t.Context(), fmt.Sprint("/.snapshots/", round, "/", name(last))); len(data) != 1 {
			t.Errorf("the last file before the snapshot has %q: %v", data, err)
		}
	}
	stop.Store(true)
	must(t, <-done)
}

func TestMountRemovesIntoTheTrash(t *testing.T) {
	c := mountCluster(t, shape{})
	c.run("volume", "create", "--trash", "1d", "/v")
	m, source := c.mount(), goSource(t)+"/net"
	output(t, exec.Command("cp", "-r", "--no-preserve=mode", source, m.path("v/tree")))
	open := m.open("v/tree/net.go", os.O_RDONLY)
	output(t, exec.Command("rm", "-r", m.path("v/tree")))
	wantIn(t, c.run("trash", "ls", "/v"), "/v/tree\n")
	c.run("trash", "restore", "/v/tree")
	output(t, exec.Command("diff", "-r", source, m.path("v/tree")))
	if data, err := io.ReadAll(open); string(data) != readText(t, source+"/net.go") {
		t.Errorf("the file that was open has %d bytes: %v", len(data), err)
	}
}

func TestMountOfAnInnerVolumeIsNoTargetForAMirror(t *testing.T) {
	c := mountCluster(t, shape{})
	c.run("volume", "create", "/claim")
	wantIn(t, c.fails("mirror", "/", c.mount("--root", "/claim").path("files")), "in the volume itself")
}

// caseless is a directory that finds a name in lower case under any spelling.
type caseless struct{ fusefs.LoopbackNode }

func (n *caseless) Lookup(ctx context.Context, name string, out *fuse.EntryOut) (*fusefs.Inode, syscall.Errno) {
	return n.LoopbackNode.Lookup(ctx, strings.ToLower(name), out)
}

func TestMountThatIgnoresCaseFailsAMirrorOfNamesThatCollide(t *testing.T) {
	c, folder := mountCluster(t, shape{}), t.TempDir()
	root := &caseless{fusefs.LoopbackNode{RootData: &fusefs.LoopbackRoot{Path: t.TempDir()}}}
	server, err := fusefs.Mount(folder, root, &fusefs.Options{
		MountOptions: fuse.MountOptions{DirectMount: true},
		AttrTimeout:  new(time.Hour), // only Lookup finds a file under another spelling
	})
	must(t, err)
	defer func() { must(t, server.Unmount()) }()
	sdk := c.dial()
	must(t, sdk.WriteFile(t.Context(), "/readme", []byte("one")))
	c.run("mirror", "/", folder)
	must(t, sdk.WriteFile(t.Context(), "/README", []byte("other")))
	wantIn(t, c.fails("mirror", "/", folder), "cannot tell its name from README")
}

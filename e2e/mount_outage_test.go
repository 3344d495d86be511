//go:build linux && fuse

package e2e

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// shell returns a command for a script, in which $0 is the folder.
func (m *mount) shell(script string) *exec.Cmd {
	return exec.CommandContext(m.t.Context(), "sh", "-ec", script, m.folder)
}

// mountThrough starts a mount that reaches the cluster's one master through a proxy.
func (c *cluster) mountThrough() (*mount, *proxy) {
	p := newProxy(c.t, c.address())
	return c.mount("--master", p.address), p
}

func TestMountWaitsOutAnOutageAndCanBeInterrupted(t *testing.T) {
	c := mountCluster(t, shape{})
	m := c.mount()
	m.write("before", "kept")
	m.want("during", "")
	c.kill()
	early := m.shell(`printf 'kept too' > "$0/during"`) // under the lease, unless its room has been given back
	must(t, early.Start())
	eventually(t, "the leases to run out", func() error {
		if m.metrics(t).sum("flatdfs_mount_connected", "") > 0 {
			return errors.New("they hold")
		}
		return nil
	})
	for _, script := range []string{`exec cat "$0/before"`, `exec mkdir "$0/d"`, `exec sync "$0"`} {
		victim := m.shell(script)
		must(t, victim.Start())
		time.Sleep(200 * time.Millisecond)
		must(t, victim.Process.Signal(syscall.SIGTERM))
		if err := victim.Wait(); err == nil || !strings.Contains(err.Error(), "terminated") {
			t.Errorf("%s ended with %v", script, err)
		}
	}
	patient := m.shell(`echo patient > "$0/after"; sync "$0"`)
	must(t, patient.Start())
	c.start()
	must(t, errors.Join(early.Wait(), patient.Wait()))
	for name, want := range map[string]string{"before": "kept", "during": "kept too", "after": "patient\n"} {
		if got := c.run("cat", "/"+name); got != want {
			t.Errorf("%s has %q", name, got)
		}
	}
}

func TestMountThatIsCutOffTrustsNoLeaseAfterItsEnd(t *testing.T) {
	c := mountCluster(t, shape{})
	sdk := c.dial()
	must(t, sdk.WriteFile(t.Context(), "/f", []byte("old")))
	m, link := c.mountThrough()
	f := m.open("f", os.O_RDONLY)
	wantContents(t, f, "old")
	link.refuse.Store(true)
	link.cut()
	must(t, sdk.WriteFile(t.Context(), "/f", []byte("new")))
	time.AfterFunc(time.Second, func() { link.refuse.Store(false) })
	wantContents(t, f, "new")
	must(t, m.sync()) // nothing was unsent
}

func TestMountThatLosesItsLeaseSetsItsChangesAside(t *testing.T) {
	c := mountCluster(t, shape{})
	m, link := c.mountThrough()
	m.write("synced", "safe")
	must(t, m.sync())
	// Once cut off, the mount can use only the names, blocks and room that it has.
	m.want("report", "")
	f := m.open("synced", os.O_WRONLY|os.O_APPEND)
	_, err := f.WriteString(" and sound")
	must(t, err)
	must(t, f.Sync())
	link.refuse.Store(true)
	link.cut()
	m.write("report", "mine")
	_, err = f.WriteString(", and more")
	must(t, err)
	must(t, c.dial().WriteFile(t.Context(), "/report", []byte("theirs")))
	link.refuse.Store(false)

	m.want("report", "theirs")
	m.want("synced", "safe and sound")
	wantErrno(t, os.Rename(m.path("synced"), m.path("report")), syscall.EIO)
	wantErrno(t, os.Link(m.path("synced"), m.path("linked")), syscall.EIO)
	wantErrno(t, m.sync(), syscall.EIO)
	wantErrno(t, f.Sync(), syscall.EIO)
	_, err = f.WriteString("with a gap before it")
	wantErrno(t, err, syscall.EIO)
	must(t, m.sync())
	for name, text := range map[string]string{"report": "mine", "synced": "safe and sound, and more"} {
		eventually(t, "the rescue of "+name, func() error {
			found, _ := filepath.Glob(m.path("lost+found/*-" + name))
			if len(found) != 1 || readText(t, found[0]) != text {
				return fmt.Errorf("found %v", found)
			}
			return lacking(m.output(), "set aside", "-"+name)
		})
	}
}

func TestMountThatIsKilledLeavesAPrefix(t *testing.T) {
	c := mountCluster(t, shape{})
	m := c.mount()
	text := func(i int) string { return strings.Repeat(fmt.Sprint(i, " "), 1+i%7*1000) }
	name := func(i int) string { return fmt.Sprint("d", i%3, "/", i) }
	for i := range 3 {
		must(t, os.Mkdir(m.path(fmt.Sprint("d", i)), 0o755))
	}
	const synced, written = 100, 400
	for i := range written {
		m.write("temporary", text(i))
		if must(t, os.Rename(m.path("temporary"), m.path(name(i)))); i == synced {
			must(t, m.sync())
		}
	}
	_ = m.stop(syscall.SIGKILL)
	sdk, kept := c.dial(), 0
	for i := range written {
		switch data, err := sdk.ReadFile(t.Context(), name(i)); {
		case i == kept && string(data) == text(i):
			kept++
		case !errors.Is(err, fs.ErrNotExist) || i <= synced:
			t.Fatalf("after %d whole files, file %d has %d bytes: %v", kept, i, len(data), err)
		}
	}
	t.Logf("%d of %d files were kept", kept, written)
}

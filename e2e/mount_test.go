//go:build linux && fuse

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/posixtest"
	"golang.org/x/sys/unix"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/internal/promise"
)

// mountLimit ends a mount whose test hangs, which frees the test's threads too.
const mountLimit = 4 * time.Minute

// mount is a process of flatdfs mount.
type mount struct {
	*process
	folder, url string
}

func needFUSE(t testing.TB) {
	if err := unix.Access("/dev/fuse", unix.R_OK|unix.W_OK); err != nil {
		t.Skipf("there is no FUSE here: /dev/fuse: %v", err)
	}
	probe := exec.Command("true")
	probe.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNS}
	_, err := exec.LookPath("fusermount3")
	if os.Geteuid() == 0 && probe.Run() != nil || os.Geteuid() != 0 && err != nil {
		t.Skip("there is no FUSE here: mounting needs CAP_SYS_ADMIN, or fusermount3")
	}
}

func mountCluster(t *testing.T, s shape) *cluster {
	needFUSE(t)
	t.Parallel()
	s.chunkservers, s.replicas = max(s.chunkservers, 1), max(s.replicas, 1)
	return startCluster(t, s)
}

// mount starts one. A later flag overrides an earlier one.
func (c *cluster) mount(flags ...string) *mount {
	folder, err := os.MkdirTemp(c.dir, "mount-")
	must(c.t, err)
	address := freeAddress(c.t)
	args := append([]string{
		*binary, "mount", folder, "--master", c.address(), "--http", address, "--certs", c.certs("admin"),
	}, flags...)
	m := &mount{folder: folder, url: "http://" + address}
	c.t.Cleanup(m.detach)
	m.process = newProcess(c.t, folder+".log", address, args...)
	m.up()
	return m
}

func (m *mount) isMounted() bool {
	return strings.Contains(readText(m.t, "/proc/self/mounts"), m.folder+" ")
}

func (m *mount) up() {
	m.start()
	running, most := m.cmd.Process, mountLimit*time.Duration(1+*faultCount/20)
	if _, isBenchmark := m.t.(*testing.B); isBenchmark {
		most = time.Hour
	}
	limit := time.AfterFunc(most, func() { _ = running.Kill() })
	m.t.Cleanup(func() { limit.Stop() })
	eventually(m.t, "the mount", func() error {
		if !m.isMounted() {
			return errors.New(m.output())
		}
		return nil
	})
}

func (m *mount) detach() {
	if m.isMounted() && unix.Unmount(m.folder, unix.MNT_DETACH) != nil {
		output(m.t, exec.Command("fusermount3", "-uz", m.folder))
	}
}

func (m *mount) path(name string) string { return filepath.Join(m.folder, name) }

func (m *mount) write(name, text string) {
	m.t.Helper()
	must(m.t, os.WriteFile(m.path(name), []byte(text), 0o644))
}

// want checks a file's text. "" stands for a file that is absent.
func (m *mount) want(name, text string) {
	m.t.Helper()
	got, err := os.ReadFile(m.path(name))
	if text == "" && !errors.Is(err, syscall.ENOENT) || text != "" && (err != nil || string(got) != text) {
		m.t.Fatalf("%s has %.100q, want %.100q: %v", name, got, text, err)
	}
}

func (m *mount) open(name string, flag int) *os.File {
	m.t.Helper()
	f, err := os.OpenFile(m.path(name), flag, 0o644)
	must(m.t, err)
	m.t.Cleanup(func() { _ = f.Close() })
	return f
}

func (m *mount) sync() error {
	dir, err := os.Open(m.folder)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func (m *mount) metrics(t *testing.T) scraped {
	return scrape(t, map[*process]string{m.process: m.url})
}

func wantErrno(t testing.TB, err error, want syscall.Errno) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

func TestMountPassesPosixtest(t *testing.T) {
	c := mountCluster(t, shape{})
	runPosixtest(t, "leases", c.mount())
	runPosixtest(t, "direct", c.mount("--no-leases"))
}

func runPosixtest(t *testing.T, way string, m *mount) {
	for name, test := range posixtest.All {
		// The first is about file systems that pass through to another. The second fails on ext4 too.
		// The third counts the descriptors of this process, which other tests open, and not those of the mount.
		if name == "OpenSymlinkRace" || name == "FcntlFlockLocksFile" || name == "FdLeak" {
			continue
		}
		t.Run(way+"/"+name, func(t *testing.T) {
			must(t, os.Mkdir(m.path(way+name), 0o755))
			test(t, m.path(way+name))
		})
	}
}

func TestMountCommitsAllBeforeItEnds(t *testing.T) {
	c := mountCluster(t, shape{})
	sdk := c.dial()
	for way, end := range map[string]func(*mount){
		"sigterm": func(m *mount) { m.signal(syscall.SIGTERM) },
		"umount":  (*mount).detach,
	} {
		m := c.mount()
		must(t, os.Mkdir(m.path(way), 0o755))
		for i := range 200 {
			m.write(fmt.Sprint(way, "/", i), way)
		}
		f := m.open(way+"/open", os.O_WRONLY|os.O_CREATE)
		_, err := f.WriteString(way)
		if must(t, err); way == "umount" {
			must(t, f.Close())
		}
		end(m)
		if must(t, m.wait()); m.isMounted() {
			t.Error("the folder is still mounted")
		}
		for _, name := range []string{"0", "199", "open"} {
			if data, err := sdk.ReadFile(t.Context(), way+"/"+name); string(data) != way {
				t.Errorf("after %s, %s has %q: %v", way, name, data, err)
			}
		}
	}
	c.await("no mount", func(s *client.Status) bool { return s.MountCount == 0 })
}

func TestMountSaysWhyItCannotStart(t *testing.T) {
	c := mountCluster(t, shape{secure: true})
	folder := t.TempDir()
	wantIn(t, c.fails("mount", folder+"/absent"), "create it first")
	wantIn(t, c.fails("mount", "--root", "/absent", folder), "/absent", "no such file")
	wantIn(t, c.fails("mount", "--certs", c.certs("reader"), folder), "--read-only")
	m := c.mount()
	_ = m.stop(syscall.SIGKILL)
	eventually(t, "the remedy", func() error { return lacking(c.fails("mount", "--root", "/absent", m.folder), "-u") })
}

func TestMountOfAReaderAndOfATenant(t *testing.T) {
	c := mountCluster(t, shape{secure: true})
	sdk, ctx := c.dial(), t.Context()
	must(t, sdk.WriteFile(ctx, "/team/f", []byte("one")))
	c.run("certs", "--dir", c.path("certs"), "--name", "team", "--role", "writer", "--root", "/team")
	reader, tenant := c.mount("--certs", c.certs("reader"), "--read-only"), c.mount("--certs", c.certs("team"))
	reader.want("team/f", "one")
	wantErrno(t, os.Remove(reader.path("team/f")), syscall.EROFS)
	old := reader.open("team/f", os.O_RDONLY)
	tenant.want("f", "one")
	tenant.write("new", "two")
	must(t, os.Rename(tenant.path("new"), tenant.path("f")))
	reader.want("team/f", "two")
	wantContents(t, old, "one")
	must(t, os.Symlink("/team/f", tenant.path("link")))
	must(t, tenant.sync())
	if s := c.await("a status", func(*client.Status) bool { return true }); s.MountCount != 2 || !s.Mounts[0].ReadOnly {
		t.Errorf("the status has %+v", s.Mounts)
	}
	wantIn(t, c.run("status"), tenant.folder)
	if out := c.run("status", "--json", "--certs", c.certs("team")); strings.Contains(out, reader.folder) {
		t.Errorf("a tenant sees another's mount:\n%s", out)
	}
}

func wantContents(t testing.TB, f *os.File, text string) {
	t.Helper()
	got := make([]byte, len(text)+1)
	if n, err := f.ReadAt(got, 0); string(got[:n]) != text {
		t.Fatalf("%s has %.100q, want %.100q: %v", f.Name(), got[:n], text, err)
	}
}

func TestMountKeepsToTheQuota(t *testing.T) {
	c := mountCluster(t, shape{})
	const quota, maxFiles = 40 << 20, 300
	must(t, c.dial().CreateVolume(t.Context(), "/v", client.WithQuota(quota), client.WithMaxFiles(maxFiles)))
	m := c.mount("--root", "/v")
	var stat unix.Statfs_t
	if must(t, unix.Statfs(m.folder, &stat)); int64(stat.Blocks)*stat.Bsize != quota || stat.Files != maxFiles {
		t.Errorf("df has %+v", stat)
	}
	f, written := m.open("large", os.O_WRONLY|os.O_CREATE), 0
	var err error
	for n := 0; err == nil && written <= quota; written += n {
		n, err = f.Write(make([]byte, 1<<20))
	}
	wantErrno(t, err, syscall.EDQUOT)
	files := 0
	for err = nil; err == nil && files <= maxFiles; files++ {
		err = os.WriteFile(m.path(fmt.Sprint(files)), nil, 0o644)
	}
	if wantErrno(t, err, syscall.EDQUOT); written != quota || files != maxFiles {
		t.Errorf("%d bytes and %d files fitted", written, files)
	}
	must(t, errors.Join(f.Sync(), f.Truncate(0), os.Remove(m.path("0"))))
	m.write("again", "fits")
	must(t, m.sync())
}

func TestMountClonesWithCopyFileRange(t *testing.T) {
	c := mountCluster(t, shape{})
	m, data := c.mount(), bytes.Repeat([]byte("0123456789"), 550_000)
	m.write("from", string(data))
	from, to := m.open("from", os.O_RDWR), m.open("to", os.O_WRONLY|os.O_CREATE)
	for n := 1; n > 0; {
		var err error
		n, err = unix.CopyFileRange(int(from.Fd()), nil, int(to.Fd()), nil, 2<<20+5, 0)
		must(t, err)
	}
	must(t, m.sync())
	if s := c.await("a status", func(*client.Status) bool { return true }); s.FileBytes != 2*int64(len(data)) {
		t.Errorf("the cluster has %d bytes", s.FileBytes)
	} else if got := m.metrics(t).sum("flatdfs_mount_calls_total", "read"); got > 0 {
		t.Errorf("the copy took %v reads", got)
	}
	_, err := from.WriteAt([]byte("changed"), 0)
	must(t, err)
	m.want("to", string(data))
}

func TestMountStaysWithinItsCache(t *testing.T) {
	c := mountCluster(t, shape{})
	const files, cache = 14_000, 32 << 20
	sdk := c.dial()
	sample{files: files}.each(t, func(i int) error { return sdk.WriteFile(t.Context(), fmt.Sprint("/d/", i), nil) })
	m := c.mount("--cache", fmt.Sprint(cache))
	dir, seen := m.open("d", os.O_RDONLY), map[string]bool{}
	for names, err := dir.Readdirnames(500); err == nil; names, err = dir.Readdirnames(500) {
		for _, name := range names { // removing what it has listed must make a program miss nothing
			if seen[name] = true; len(seen)%10 == 0 {
				must(t, os.Remove(m.path("d/"+name)))
			}
		}
	}
	if len(seen) != files {
		t.Errorf("the listing had %d names", len(seen))
	}
	if got := m.metrics(t).sum("flatdfs_mount_cache_bytes", ""); got == 0 || got > cache/4+1<<20 {
		t.Errorf("the names take %v bytes", got)
	}
}

func TestMountMetricsAreInTheManual(t *testing.T) {
	m := mountCluster(t, shape{}).mount()
	m.write("f", "text")
	m.want("f", "text")
	var names []string
	for name, family := range m.metrics(t) {
		if short, ok := strings.CutPrefix(name, "flatdfs_"); ok && strings.HasPrefix(short, "mount_") {
			wantIn(t, readText(t, "../docs/monitoring.md"), "`"+short+"`")
			names = append(names, name+" "+strings.ToLower(family.GetType().String()))
		}
	}
	promise.Keep(t, "../promised/mount-metrics.txt", names)
}

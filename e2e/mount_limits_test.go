//go:build linux && fuse

package e2e

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/flatdfs/flatdfs/client"
)

func (m *mount) wantNoLoss(t *testing.T) {
	t.Helper()
	if err := m.sync(); err != nil || m.metrics(t).sum("flatdfs_mount_lease_losses_total", "") > 0 {
		t.Fatalf("the mount has lost its leases, and fsync says %v:\n%.2000s", err, m.output())
	}
}

// O_PATH stands in for a lookup that comes just before the removal, and whose open comes just after.
func TestMountOpensAFileThatOnlyAnotherMountKeeps(t *testing.T) {
	c := mountCluster(t, shape{})
	a, b := c.mount(), c.mount()
	for _, name := range []string{"opened", "changed"} {
		b.write(name, "old")
		theirs, found := b.open(name, os.O_RDONLY), a.open(name, unix.O_PATH)
		must(t, errors.Join(os.Remove(b.path(name)), b.sync()))
		path := fmt.Sprint("/proc/self/fd/", found.Fd())
		release := func() {
			must(t, theirs.Close())
			time.Sleep(100 * time.Millisecond) // the kernel tells of the close later
			must(t, b.sync())
		}
		if name == "changed" {
			must(t, errors.Join(os.Chmod(path, 0o600), a.sync()))
			release()
			_ = os.Chmod(path, 0o640)
		} else {
			mine, err := os.OpenFile(path, os.O_RDWR, 0)
			must(t, err)
			_, err = mine.WriteAt([]byte("er"), 3)
			must(t, errors.Join(err, mine.Sync()))
			release()
			_, err = mine.WriteAt([]byte("!"), 5)
			must(t, errors.Join(err, mine.Sync()))
			wantContents(t, mine, "older!")
			must(t, mine.Close())
		}
		a.wantNoLoss(t)
	}
}

func TestMountTruncatesNothingThroughALockThatItHasLost(t *testing.T) {
	c := mountCluster(t, shape{})
	sdk := c.dial()
	must(t, sdk.WriteFile(t.Context(), "/f", []byte("old")))
	m, link := c.mountThrough()
	f := m.open("f", os.O_RDWR)
	must(t, unix.Flock(int(f.Fd()), unix.LOCK_EX))
	link.refuse.Store(true)
	link.cut()
	truncated := make(chan error)
	go func() { truncated <- unix.Ftruncate(int(f.Fd()), 0) }()
	must(t, sdk.WriteFile(t.Context(), "/f", []byte("new")))
	link.refuse.Store(false)
	wantErrno(t, <-truncated, syscall.EIO)
	m.want("f", "new")
}

func TestMountPinsAnOpenFileAgainAfterItHasLostItsLeases(t *testing.T) {
	c := mountCluster(t, shape{})
	m, link := c.mountThrough()
	m.write("f", "text")
	must(t, m.sync())
	f, sdk := m.open("f", os.O_RDWR), c.dial()
	link.refuse.Store(true)
	link.cut()
	must(t, os.Remove(m.path("f"))) // neither this nor the pin before it arrives
	must(t, sdk.WriteFile(t.Context(), "/other", nil))
	link.refuse.Store(false)
	wantErrno(t, m.sync(), syscall.EIO)
	m.want("absent", "")
	time.Sleep(500 * time.Millisecond) // pins are taken in the background
	must(t, sdk.Remove(t.Context(), "/f"))
	_, err := f.WriteAt([]byte("s"), 4)
	must(t, err)
	wantContents(t, f, "texts")
}

func TestMountKeepsToAQuotaThatIsSetBetweenItsWrites(t *testing.T) {
	c := mountCluster(t, shape{})
	sdk, ctx := c.dial(), t.Context()
	must(t, sdk.CreateVolume(ctx, "/v"))
	m := c.mount("--root", "/v")
	m.write("first", "text")
	_, err := sdk.ReadFile(ctx, "/v/first") // leaves the mount a read lease
	must(t, errors.Join(err, sdk.SetVolume(ctx, "/v", client.WithQuota(1<<20))))
	wantErrno(t, os.WriteFile(m.path("second"), make([]byte, 2<<20), 0o644), syscall.EDQUOT)
	m.wantNoLoss(t)
}

func TestMountLosesNothingWhenItFillsTheDisks(t *testing.T) {
	const used = 46 << 20
	for way, fill := range map[string]func(m *mount, large *os.File, i int) error{
		"small files": func(m *mount, _ *os.File, i int) error {
			return os.WriteFile(m.path(fmt.Sprint(i)), make([]byte, 4000), 0o644)
		},
		"a stream": func(_ *mount, large *os.File, i int) error {
			_, err := large.WriteAt(make([]byte, 1<<20), int64(used+i<<20))
			return err
		},
		"overwrites of a clone": func(_ *mount, large *os.File, i int) error {
			_, err := large.WriteAt([]byte("x"), int64(i)<<20)
			return err
		},
	} {
		t.Run(way, func(t *testing.T) {
			c := mountCluster(t, shape{diskSize: "64MiB"})
			sdk := c.dial()
			must(t, sdk.WriteFile(t.Context(), "/large", make([]byte, used)))
			must(t, sdk.Clone(t.Context(), "/large", "/clone"))
			m := c.mount()
			large := m.open("large", os.O_WRONLY)
			var err error
			for i := 0; err == nil; i++ {
				err = fill(m, large, i)
			}
			m.wantNoLoss(t)
			wantErrno(t, err, syscall.ENOSPC)
		})
	}
}

func TestMountLosesNothingWhenEtcdFills(t *testing.T) {
	c := mountCluster(t, shape{etcdFlags: []string{"--quota", "64MiB"}})
	m, sdk, etcd := c.mount(), c.dial(), dialEtcd(t, c.etcd...)
	must(t, os.Mkdir(m.path("d"), 0o755))
	m.write("d/open", "text")
	open := m.open("d/open", os.O_RDONLY)
	refused := make(chan error, 1)
	go func() {
		var err error
		for i := 0; err == nil; i++ {
			time.Sleep(5 * time.Millisecond)
			err = os.Symlink("target", m.path(fmt.Sprint("d/", i)))
		}
		refused <- err
	}()
	const fast, most = 36 * 8, 64 * 8 // fillers of 127 KiB
	for i := 0; i < fast || !errors.Is(sdk.Symlink(t.Context(), "target", fmt.Sprint("/", i)), syscall.ENOSPC); i++ {
		if i == most {
			t.Fatal("etcd is full, and nothing was refused")
		}
		_, err := etcd.Put(t.Context(), fmt.Sprint("/filler/", i), strings.Repeat("x", 127<<10))
		must(t, err)
		if i >= fast {
			time.Sleep(50 * time.Millisecond) // so that the fillers do not also take the room kept for accepted changes
		}
	}
	wantErrno(t, <-refused, syscall.ENOSPC)
	// If a slow disk has cost the leader its term, the mount has its write lease again until the next one recalls it.
	eventually(t, "a refused attribute", func() error {
		err := unix.Setxattr(m.path("d/open"), "user.a", []byte(time.Now().String()), 0)
		if !errors.Is(err, syscall.ENOSPC) {
			return fmt.Errorf("got %w", cmp.Or(err, errors.New("success")))
		}
		return nil
	})
	must(t, errors.Join(os.Remove(m.path("d/open")), open.Close()))
	m.wantNoLoss(t)
}

func TestMountStaysWithinItsCacheWhileItCreates(t *testing.T) {
	const files, cache = 8000, 32 << 20
	m := mountCluster(t, shape{}).mount("--cache", fmt.Sprint(cache))
	must(t, os.Mkdir(m.path("d"), 0o755))
	for i := range files {
		must(t, os.Symlink(strings.Repeat("x", 2000), m.path(fmt.Sprint("d/", i))))
	}
	if got := m.metrics(t).sum("flatdfs_mount_cache_bytes", ""); got > cache/4+4<<20 {
		t.Errorf("the names take %v bytes", got)
	}
	if names, err := os.ReadDir(m.path("d")); len(names) != files {
		t.Errorf("there are %d names: %v", len(names), err)
	}
	m.wantNoLoss(t)
}

// The kernel closes the files of a program that ends, and by then no signal reaches it.
func TestMountLetsAProgramEndInAnOutage(t *testing.T) {
	c := mountCluster(t, shape{})
	m := c.mount("--sync-close")
	f := m.open("f", os.O_WRONLY|os.O_CREATE)
	program := m.shell(`exec 3<>"$0/f"; echo ready; read line`)
	in, err := program.StdinPipe()
	must(t, err)
	out, err := program.StdoutPipe()
	must(t, errors.Join(err, program.Start()))
	_, err = out.Read(make([]byte, 1))
	must(t, err)
	_, err = f.WriteString("one")
	must(t, err)
	c.masters[0].signal(syscall.SIGSTOP)
	defer c.masters[0].signal(syscall.SIGCONT)
	_, err = f.WriteString("two")
	must(t, errors.Join(err, in.Close()))
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		_ = program.Wait()
	}()
	time.Sleep(time.Second)
	_ = program.Process.Kill()
	select {
	case <-ended:
	case <-time.After(15 * time.Second):
		t.Error("the program neither ends nor can be killed")
	}
}

// Renewals, claims and commits share the connection with the calls that wait.
func TestMountIsNotHeldUpByItsCallsThatWaitForARecall(t *testing.T) {
	c := mountCluster(t, shape{})
	m, frozen := c.mount(), c.mount()
	must(t, errors.Join(os.Mkdir(m.path("mine"), 0o755), os.Mkdir(m.path("theirs"), 0o755)))
	mine, theirs := m.open("mine/f", os.O_WRONLY|os.O_CREATE), m.open("theirs", os.O_RDONLY)
	frozen.write("theirs/f", "text")
	must(t, frozen.sync())
	frozen.signal(syscall.SIGSTOP)
	defer frozen.signal(syscall.SIGCONT)
	var callers sync.WaitGroup
	for range 300 {
		callers.Go(func() {
			if _, err := theirs.Stat(); err != nil {
				t.Error(err)
			}
		})
	}
	time.Sleep(time.Second)
	began := time.Now()
	_, err := mine.WriteString("text")
	if must(t, errors.Join(err, mine.Sync())); time.Since(began) > 3*time.Second {
		t.Errorf("an fsync in another directory took %v", time.Since(began))
	}
	callers.Wait()
	m.wantNoLoss(t)
}

func TestMountForgetsWhatARestoreHasUndone(t *testing.T) {
	for _, how := range []string{"backup", "snapshot of etcd"} {
		t.Run(how, func(t *testing.T) {
			c := mountCluster(t, shape{})
			m, backup := c.mount(), c.path("backup")
			m.write("f", "old")
			if must(t, m.sync()); how == "backup" {
				c.run("backup", backup)
			} else {
				c.snapshot(backup)
			}
			m.write("f", "newer")
			m.write("g", "newer")
			if must(t, m.sync()); how == "backup" {
				c.restore(backup)
			} else {
				c.rollBack(backup)
			}
			c.awaitDisks(1)
			eventually(t, "the mount to forget", func() error {
				if _, err := os.Stat(m.path("g")); err == nil {
					return errors.New("g is still there")
				}
				return nil
			})
			m.want("f", "old")
			m.write("h", "fresh")
			must(t, m.sync())
			wantIn(t, c.run("cat", "/h"), "fresh")
		})
	}
}

//go:build linux && fuse

package e2e

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/flatdfs/flatdfs/client"
)

// upgrade replaces the supervisor as Kubernetes does: the new one starts, and the old one is told to end.
func (k *kubelet) upgrade() { must(k.t, k.startSupervisor(0).stop(syscall.SIGTERM)) }

var restarts = map[string]func(*kubelet){
	"the driver is killed": func(k *kubelet) {
		_ = k.driver.stop(syscall.SIGKILL)
		k.driver.start()
	},
	"the mount is killed": func(k *kubelet) { killMounts(k.supervisor) },
	"the mount is killed with its supervisor": func(k *kubelet) {
		old := k.startSupervisor(1)
		old.signal(syscall.SIGSTOP)
		killMounts(old)
		_ = old.stop(syscall.SIGKILL)
	},
	"all is upgraded at once": func(k *kubelet) {
		must(k.t, k.driver.stop(syscall.SIGTERM))
		k.upgrade()
		k.driver.start()
	},
}

func TestCSIMountsPassPosixtest(t *testing.T) {
	k := csiCluster(t, shape{}).kubelet()
	runPosixtest(t, "held", k.publish(k.create("data"), "pod"))
}

func TestCSIMountsOutliveEveryProcess(t *testing.T) {
	for kernel, env := range map[string][]string{"new": nil, "old": {"FLATDFS_NO_RESEND=true"}} {
		t.Run(kernel+" kernel", func(t *testing.T) {
			k := csiCluster(t, shape{secure: true}).kubelet(env...)
			id := k.create("data")
			pod, other := k.publish(id, "pod"), k.mount("--root", id)
			for i, name := range slices.Sorted(maps.Keys(restarts)) {
				if env == nil || !strings.HasPrefix(name, "the mount") {
					t.Log(name)
					outlive(t, pod, other, fmt.Sprint(i), func() { restarts[name](k) })
				}
			}
			k.publish(id, "later").want("0/open", "before after")
			must(t, errors.Join(other.stop(syscall.SIGTERM), k.unpublish(id, "later"), k.unpublish(id, "pod")))
			must(t, errors.Join(k.unstage(id), k.remove(id), k.supervisor.stop(syscall.SIGTERM)))
			k.await("no pin to be left", func(s *client.Status) bool { return s.Blocks == 0 })
		})
	}
}

// outlive checks that all which a program can have open goes on working.
func outlive(t *testing.T, pod, other *mount, dir string, restart func()) {
	const names = 3000
	must(t, os.MkdirAll(pod.path(dir+"/listed"), 0o755))
	for i := range names {
		must(t, os.Symlink("target", pod.path(fmt.Sprint(dir, "/listed/", i))))
	}
	files := map[string]*os.File{}
	for _, name := range []string{"open", "removed", "removed later", "locked", "awaited"} {
		files[name] = pod.open(dir+"/"+name, os.O_RDWR|os.O_CREATE)
		_, err := files[name].WriteString("before")
		must(t, err)
	}
	flock := func(f *os.File, how int) error { return unix.Flock(int(f.Fd()), how) }
	must(t, errors.Join(os.Remove(pod.path(dir+"/removed")), flock(files["locked"], unix.LOCK_EX)))
	rival, blocker := other.open(dir+"/locked", os.O_RDWR), other.open(dir+"/awaited", os.O_RDWR)
	must(t, flock(blocker, unix.LOCK_EX))
	granted := make(chan error, 1)
	go func() {
		err := error(unix.EINTR)
		for errors.Is(err, unix.EINTR) { // Go's own signals
			err = flock(files["awaited"], unix.LOCK_EX)
		}
		granted <- err
	}()
	listing := pod.open(dir+"/listed", os.O_RDONLY)
	removeNext := func(count int) int {
		some, err := listing.Readdirnames(count)
		for _, name := range some {
			err = errors.Join(err, os.Remove(pod.path(dir+"/listed/"+name)))
		}
		must(t, err)
		return len(some)
	}
	removed := removeNext(100)
	must(t, pod.sync())

	restart()
	wantErrno(t, flock(rival, unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK)
	must(t, os.Remove(other.path(dir+"/removed later")))
	for name, f := range files {
		_, err := f.WriteString(" after")
		must(t, errors.Join(err, f.Sync()))
		if text, err := io.ReadAll(io.NewSectionReader(f, 0, 99)); string(text) != "before after" {
			t.Fatalf("%q has %q: %v", name, text, err)
		}
	}
	if removed += removeNext(-1); removed != names {
		t.Fatalf("the listing had %d names", removed)
	}
	wantErrno(t, flock(rival, unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK)
	if len(granted) > 0 {
		t.Fatalf("a lock that another mount has gave %v", <-granted)
	}
	must(t, errors.Join(blocker.Close(), <-granted, listing.Close()))
	for _, f := range files {
		must(t, f.Close())
	}
	eventually(t, "the lock to end", func() error { return flock(rival, unix.LOCK_EX|unix.LOCK_NB) })
	must(t, rival.Close())
}

func TestCSITellsOfWhatAKilledMountLost(t *testing.T) {
	k := csiCluster(t, shape{}).kubelet()
	pod := k.publish(k.create("data"), "pod")
	pod.write("good", "old")
	synced, unsynced := pod.open("synced", os.O_RDWR|os.O_CREATE), pod.open("unsynced", os.O_RDWR|os.O_CREATE)
	lose := func(write func()) {
		pod.write("next", "")
		_, err := synced.WriteAt([]byte("safe"), 0)
		must(t, errors.Join(err, pod.sync()))
		k.chunkservers[0].signal(syscall.SIGSTOP)
		write()
		killMounts(k.supervisor)
		k.chunkservers[0].signal(syscall.SIGCONT)
	}
	lose(func() {
		_, err := unsynced.WriteString("lost")
		must(t, err)
	})
	must(t, synced.Sync())
	wantErrno(t, unsynced.Sync(), syscall.EIO)
	wantErrno(t, unsynced.Close(), syscall.EIO)
	wantErrno(t, pod.sync(), syscall.EIO)

	lose(func() { pod.write("next", "new") })
	wantErrno(t, pod.sync(), syscall.EIO)
	wantErrno(t, pod.open("next", os.O_RDWR).Sync(), syscall.EIO)
	wantErrno(t, os.Rename(pod.path("next"), pod.path("good")), syscall.EIO)
	wantErrno(t, synced.Sync(), syscall.EIO)
	must(t, errors.Join(pod.sync(), synced.Sync()))

	lose(func() {
		pod.write("new", "text")
		must(t, os.Remove(pod.path("good")))
	})
	wantErrno(t, synced.Sync(), syscall.EIO)
	pod.want("good", "old")
	pod.want("synced", "safe")
}

// Without leases, nearly every kill comes while a change is on its way to the master.
func TestCSICallsTakeEffectOnceAcrossRestarts(t *testing.T) {
	skipIfShort(t)
	for name, restart := range map[string]struct {
		env string
		do  func(*kubelet)
	}{
		"kills":    {"FLATDFS_NO_LEASES=true", restarts["the mount is killed"]},
		"upgrades": {"FLATDFS_NO_RESEND=true", (*kubelet).upgrade},
	} {
		t.Run(name, func(t *testing.T) {
			k := csiCluster(t, shape{}).kubelet(restart.env)
			pod := k.publish(k.create("data"), "pod")
			var programs errgroup.Group
			var stop atomic.Bool
			for i := range 6 {
				programs.Go(func() error { return changeUntil(&stop, pod.path(fmt.Sprint(i))) })
			}
			for range 5 {
				must(t, unix.Statfs(pod.folder, new(unix.Statfs_t)))
				time.Sleep(500 * time.Millisecond)
				restart.do(k)
			}
			stop.Store(true)
			must(t, programs.Wait())
		})
	}
}

// changeUntil makes calls that fail, or leave a trace, if they take effect twice.
func changeUntil(stop *atomic.Bool, dir string) error {
	if err := os.Mkdir(dir, 0o755); err != nil {
		return err
	}
	log, err := os.OpenFile(dir+"/log", os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	var want strings.Builder
	for i := 0; err == nil && !stop.Load(); i++ {
		_, err = fmt.Fprintln(io.MultiWriter(log, &want), i)
		f, createErr := os.OpenFile(dir+"/a", os.O_CREATE|os.O_EXCL, 0o644)
		err = errors.Join(err, createErr, f.Close(), os.Mkdir(dir+"/d", 0o755), os.Rename(dir+"/a", dir+"/b"),
			os.Link(dir+"/b", dir+"/c"), unix.Unlink(dir+"/b"), unix.Unlink(dir+"/c"), unix.Rmdir(dir+"/d"))
	}
	got, readErr := os.ReadFile(dir + "/log")
	if err = errors.Join(err, readErr, log.Sync(), log.Close()); err == nil && string(got) != want.String() {
		err = fmt.Errorf("%d bytes were appended, and the log has %d", want.Len(), len(got))
	}
	return err
}

func TestCSIGivesUpAKilledMountOnAnOldKernel(t *testing.T) {
	k := csiCluster(t, shape{}).kubelet("FLATDFS_NO_RESEND=true")
	id := k.create("data")
	pod := k.publish(id, "pod")
	pod.write("file", "text")
	must(t, pod.sync())
	killMounts(k.supervisor)
	if err := unix.Statfs(pod.folder, new(unix.Statfs_t)); err == nil {
		t.Fatal("the mount still works")
	}
	wantErrno(t, unix.Statfs(pod.folder, new(unix.Statfs_t)), unix.ENOTCONN)
	eventually(t, "a warning", func() error { return lacking(k.driver.output(), "delete the pod") })
	later := k.publish(id, "later")
	must(t, k.unpublish(id, "pod"))
	later.want("file", "text")
}

func TestCSILocksGoOnAfterOneOfTheirHoldersHasGone(t *testing.T) {
	k := csiCluster(t, shape{}).kubelet()
	pod := k.publish(k.create("data"), "pod")
	share := func() *os.File {
		f := pod.open("file", os.O_RDWR|os.O_CREATE)
		must(t, unix.Flock(int(f.Fd()), unix.LOCK_SH))
		return f
	}
	share()
	must(t, errors.Join(share().Close(), pod.sync()))
	k.upgrade()
	abort := time.AfterFunc(15*time.Second, func() { _ = unix.Unmount(pod.folder, unix.MNT_FORCE) })
	defer abort.Stop()
	share()
}

// That happens when an upgrade is rolled back.
func TestCSIASupervisorThatHasNotTakenOverCanEnd(t *testing.T) {
	k := csiCluster(t, shape{}).kubelet()
	pod := k.publish(k.create("data"), "pod")
	k.startSupervisor(0)
	eventually(t, "its start", func() error { return lacking(k.supervisor.output(), "serving the mounts") })
	must(t, k.supervisor.stop(syscall.SIGTERM))
	pod.write("file", "text")
	must(t, pod.sync())
}

func TestCSILetsGoOfAKilledMountInAnOutage(t *testing.T) {
	k := csiCluster(t, shape{}).kubelet()
	id := k.create("data")
	pod := k.publish(id, "pod")
	pod.write("first", "text")
	must(t, pod.sync())
	k.chunkservers[0].signal(syscall.SIGSTOP)
	pod.write("lost", "text")
	killMounts(k.supervisor)
	eventually(t, "a line in the log", func() error {
		return lacking(k.supervisor.output(), "may not have been committed")
	})
	time.Sleep(300 * time.Millisecond) // it has connected, and waits for the kernel's caches
	_ = k.masters[0].stop(syscall.SIGKILL)
	must(t, errors.Join(k.unpublish(id, "pod"), k.unstage(id), k.supervisor.stop(syscall.SIGTERM)))
}

func TestCSIGivesUpAMountThatKeepsCrashing(t *testing.T) {
	skipIfShort(t)
	k := csiCluster(t, shape{}).kubelet()
	pod := k.publish(k.create("data"), "pod")
	k.env = []string{"FLATDFS_READ_ONLY=maybe"} // a bad flag has the exit status of a panic
	old := k.startSupervisor(0)
	old.signal(syscall.SIGSTOP)
	killMounts(old)
	_ = old.stop(syscall.SIGKILL)
	if err := unix.Statfs(pod.folder, new(unix.Statfs_t)); err == nil {
		t.Error("the mount still works")
	}
	wantIn(t, k.supervisor.output(), "keeps crashing")
}

//go:build linux

package e2e

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/flatdfs/flatdfs/client"
)

// smallVolume returns a folder in a tmpfs of that size. The mount is in the namespaces of
// a process that ends with the test, so it needs no root and cannot be left behind.
func smallVolume(t *testing.T, mib int) string {
	dir := t.TempDir()
	holder := exec.CommandContext(t.Context(), "sh", "-c",
		`mount -t tmpfs -o "size=$1m" tmpfs "$0" && echo mounted && exec cat`, dir, fmt.Sprint(mib))
	holder.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	_, err := holder.StdinPipe()
	must(t, err)
	out, err := holder.StdoutPipe()
	must(t, err)
	if err := holder.Start(); err != nil {
		t.Skipf("user namespaces are not allowed: %v", err)
	}
	t.Cleanup(func() { _ = holder.Wait() })
	if _, err := bufio.NewReader(out).ReadString('\n'); err != nil {
		t.Skip("a tmpfs cannot be mounted in a user namespace")
	}
	return fmt.Sprintf("/proc/%d/root%s", holder.Process.Pid, dir)
}

// fillVolume takes all that is free, as another program would. Calling it again takes what was freed since.
func fillVolume(t *testing.T, volume string) (makeRoom func()) {
	f, err := os.OpenFile(filepath.Join(volume, "filler"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	must(t, err)
	defer f.Close()
	for chunk := make([]byte, 1<<20); err == nil; {
		_, err = f.Write(chunk)
	}
	if !errors.Is(err, syscall.ENOSPC) {
		t.Fatal(err)
	}
	return func() { must(t, os.Remove(f.Name())) }
}

// keepVolumeFull also takes whatever is freed later, as a program that goes on writing would.
func keepVolumeFull(t *testing.T, volume string) (makeRoom func()) {
	remove := fillVolume(t, volume)
	f, err := os.OpenFile(filepath.Join(volume, "filler"), os.O_WRONLY|os.O_APPEND, 0)
	must(t, err)
	go func() {
		for chunk := make([]byte, 1<<20); ; {
			if _, err := f.Write(chunk); errors.Is(err, syscall.ENOSPC) {
				time.Sleep(time.Millisecond)
			} else if err != nil {
				return
			}
		}
	}()
	t.Cleanup(func() { _ = f.Close() })
	return func() {
		must(t, f.Close())
		remove()
	}
}

// untilNoSpace repeats a call until it fails for lack of space, and returns how often it succeeded.
// Each call has its own deadline: the leader slows changes down as room runs out, so the sum varies widely.
func untilNoSpace(t *testing.T, call func(ctx context.Context, i int) error) int {
	t.Helper()
	const maxCalls = 20_000
	for i := range maxCalls {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		err := call(ctx, i)
		if cancel(); errors.Is(err, syscall.ENOSPC) {
			return i
		} else if err != nil {
			text := err.Error() // it may start with a long path
			t.Fatalf("call %d: %s", i, text[max(len(text)-500, 0):])
		}
	}
	t.Fatalf("%d calls succeeded", maxCalls)
	return 0
}

// startDev returns a cluster whose only process is dev.
func startDev(t *testing.T, volume string) (*cluster, *process) {
	address := freeAddress(t)
	dev := newProcess(t, filepath.Join(t.TempDir(), "log"), address,
		*binary, "dev", "--dir", filepath.Join(volume, "data"), "--listen", address, "--http", "", "--grace", "0")
	dev.start()
	awaitLog(t, dev, "FlatDFS is ready")
	return &cluster{t: t, masters: []*process{dev}}, dev
}

func TestDevOutlivesAFileSystemThatAnotherProgramFills(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	volume := smallVolume(t, 256)
	c, dev := startDev(t, volume)
	sdk := c.dial()
	kept := sample{"/kept", 50, 5000}.write(t, sdk)
	const empty = 2100 // more removals than etcd logs between two snapshots
	sample{files: empty}.each(t, func(i int) error { return sdk.Mkdir(t.Context(), fmt.Sprint("/", i), 0o755) })

	makeRoom := fillVolume(t, volume)
	untilNoSpace(t, func(ctx context.Context, i int) error { return sdk.Mkdir(ctx, fmt.Sprint("/new-", i), 0o755) })
	untilNoSpace(t, func(ctx context.Context, _ int) error { return sdk.WriteFile(ctx, "/new", make([]byte, 1<<20)) })
	for i := range empty {
		must(t, sdk.Remove(t.Context(), fmt.Sprint("/", i)))
	}
	kept.check(t, sdk)

	for _, sig := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		_ = dev.stop(sig)
		fillVolume(t, volume)
		must(t, os.Remove(dev.log))
		dev.start()
		awaitLog(t, dev, "FlatDFS is ready")
		kept.check(t, c.dial())
	}
	makeRoom()
	c.awaitWrite("/after")
	kept.check(t, c.dial())
}

func TestDevOutlivesFillingItsFileSystem(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	c, _ := startDev(t, smallVolume(t, 256))
	sdk, data := c.dial(), []byte(strings.Repeat("data", 100_000))
	files := untilNoSpace(t, func(ctx context.Context, i int) error {
		return sdk.WriteFile(ctx, fmt.Sprint("/", i), data)
	})
	for i := range files {
		if got, err := sdk.ReadFile(t.Context(), fmt.Sprint("/", i)); err != nil || !bytes.Equal(got, data) {
			t.Fatalf("file %d has %d bytes: %v", i, len(got), err)
		}
		must(t, sdk.Remove(t.Context(), fmt.Sprint("/", i)))
	}
	eventually(t, "room", func() error { return sdk.WriteFile(t.Context(), "/after", data) })
}

func TestEtcdOutlivesFillingItsVolume(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	c := newCluster(t, shape{chunkservers: 1, replicas: 1})
	c.etcd[0].set("--dir", smallVolume(t, 200))
	c.start()
	sdk := c.dial()
	must(t, sdk.Mkdir(t.Context(), "/links", 0o755))
	target, links := strings.Repeat("t", 4000), 0
	untilNoSpace(t, func(ctx context.Context, round int) error {
		errs := make([]error, 100)
		sample{files: len(errs)}.each(t, func(i int) error {
			errs[i] = sdk.Symlink(ctx, target, fmt.Sprint("/links/", round, "-", i))
			return nil
		})
		for _, err := range errs {
			if err == nil {
				links++
			}
		}
		return errors.Join(errs...)
	})
	c.await("all links", func(s *client.Status) bool { return s.Symlinks == int64(links) })
	c.run("rm", "-r", "/links")
	c.awaitWrite("/after")
}

// churn overwrites one key until etcd has logged that much, or refuses. It returns the last value that was stored.
func churn(t *testing.T, etcd *clientv3.Client, mib int) (last string, err error) {
	for i := range 2 * mib {
		value := fmt.Sprint(i, strings.Repeat("x", 512<<10))
		reply, err := etcd.Put(t.Context(), "/churn", value)
		if err != nil {
			return last, err
		}
		if last = value; i%8 == 0 {
			_, _ = etcd.Compact(t.Context(), reply.Header.Revision) // etcd may have been faster
		}
	}
	return last, nil
}

func wantChurned(t *testing.T, member *process, want string) {
	t.Helper()
	etcd := dialEtcd(t, member)
	eventually(t, "the last value", func() error {
		ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
		defer cancel()
		reply, err := etcd.Get(ctx, "/churn")
		if err == nil && (len(reply.Kvs) == 0 || string(reply.Kvs[0].Value) != want) {
			t.Fatal("an acknowledged write is lost")
		}
		return err
	})
}

func TestEtcdRefusesWritesOnceItsReserveIsUsedUp(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	// After the kill, its WAL may need four segments.
	volume, member := smallVolume(t, 400), newCluster(t, shape{}).etcd[0]
	member.set("--dir", volume)
	member.start()
	awaitLog(t, member, "etcd is listening")
	etcd, makeRoom := dialEtcd(t, member), keepVolumeFull(t, volume)
	last, err := churn(t, etcd, 200)
	if err == nil || !strings.Contains(err.Error(), "no space is left") {
		t.Fatalf("with a full file system: %v", err)
	}
	wantChurned(t, member, last)
	makeRoom()
	// etcd has failed to prepare a segment of its WAL, and this much needs another one.
	eventually(t, "writes", func() (err error) { last, err = churn(t, etcd, 70); return err })
	wantChurned(t, member, last)
	_ = member.stop(syscall.SIGKILL)
	member.start()
	wantChurned(t, member, last)
}

func TestAMemberOfEtcdWithAFullVolumeWaitsAndStopsNobody(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	volume, c := smallVolume(t, 400), newCluster(t, shape{etcd: 3, chunkservers: 1, replicas: 1})
	member := c.etcd[2]
	member.set("--dir", volume)
	c.start()
	awaitLog(t, member, "etcd is listening")
	makeRoom, others := keepVolumeFull(t, volume), dialEtcd(t, c.etcd[:2]...)
	for i := range 100 { // more than the member has in reserve
		eventually(t, "a write", func() error {
			ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second) // a handover may drop it
			defer cancel()
			_, err := others.Put(ctx, fmt.Sprint("/filler/", i), strings.Repeat("x", 512<<10))
			return err
		})
		time.Sleep(20 * time.Millisecond)
	}
	awaitLog(t, member, "etcd waits for room to start")
	putText(t, c.address(), "/f", "stored by the other two")
	makeRoom()
	awaitLog(t, member, "etcd has restarted")
	must(t, c.etcd[0].stop(syscall.SIGTERM))
	c.awaitWrite("/after")
	wantText(t, c.address(), "/f", "stored by the other two")
}

func TestDevSaysHowMuchRoomItNeedsToBegin(t *testing.T) {
	t.Parallel()
	dev := command(t, "", "dev", "--dir", smallVolume(t, 16), "--listen", freeAddress(t), "--http", "")
	out, _ := dev.CombinedOutput()
	wantIn(t, string(out), "no space left on device", "etcd needs 164 MiB")
}

func TestEtcdWaitsToStartUntilItHasItsReserve(t *testing.T) {
	t.Parallel()
	volume, member := smallVolume(t, 200), newCluster(t, shape{}).etcd[0]
	member.set("--dir", volume)
	member.start()
	awaitLog(t, member, "etcd is listening")
	last, err := churn(t, dialEtcd(t, member), 1)
	must(t, errors.Join(err, member.stop(syscall.SIGTERM)))
	must(t, os.RemoveAll(filepath.Join(volume, "member", "wal", "0.tmp"))) // as an older release leaves it
	makeRoom := fillVolume(t, volume)
	member.start()
	awaitLog(t, member, "etcd waits for room to start")
	makeRoom()
	wantChurned(t, member, last)
}

//go:build linux && fuse

package e2e

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/flatdfs/flatdfs/client"
)

// Each case gets a new directory, in which mount a has just made and looked at the file f. So a holds
// the leases, and its kernel has the names, the attributes and the bytes. Then another client acts.
func TestMountSeesEachChangeOfAnotherAtOnce(t *testing.T) {
	c := mountCluster(t, shape{masterFlags: []string{"--grace", "1ms"}})
	a, b, sdk, ctx := c.mount(), c.mount(), c.dial(), t.Context()
	stat := func(m *mount, name string) (s unix.Stat_t) {
		must(t, unix.Lstat(m.path(name), &s))
		return s
	}
	for name, check := range map[string]func(d string){
		"the SDK reads what is unsent": func(d string) {
			if data, err := sdk.ReadFile(ctx, d+"/f"); string(data) != "old" {
				t.Errorf("the SDK read %q: %v", data, err)
			}
		},
		"a mount reads a file that is being written": func(d string) {
			f := a.open(d+"/f", os.O_WRONLY|os.O_APPEND)
			for _, text := range []string{"old1", "old12", "old123", "old1234", "old12345"} {
				_, err := f.WriteString(text[len(text)-1:])
				must(t, err)
				b.want(d+"/f", text)
			}
		},
		"a rewrite keeps the size and the time": func(d string) {
			f, s := a.open(d+"/f", os.O_RDONLY), stat(a, d+"/f")
			wantContents(t, f, "old")
			must(t, sdk.WriteFile(ctx, d+"/f", []byte("new"), client.WithModTime(time.Unix(s.Mtim.Unix()))))
			wantContents(t, f, "new")
		},
		"an open file grows, and shrinks": func(d string) {
			f := a.open(d+"/f", os.O_RDONLY)
			for _, text := range []string{"longer", strings.Repeat("long", 5000), "short"} {
				b.write(d+"/f", text)
				got := make([]byte, len(text)+1) // in one call, since a second would make up for a short first
				if n, err := unix.Pread(int(f.Fd()), got, 0); err != nil || string(got[:n]) != text {
					t.Errorf("a read got %d of %d bytes: %v", n, len(text), err)
				}
			}
		},
		"a rewrite is followed by a change of the mode": func(d string) {
			f := a.open(d+"/f", os.O_RDONLY)
			wantContents(t, f, "old")
			b.write(d+"/f", "new")
			must(t, f.Chmod(0o600))
			wantContents(t, f, "new")
		},
		"an absent name appears": func(d string) {
			b.write(d+"/absent", "new")
			a.want(d+"/absent", "new")
		},
		"a file is renamed": func(d string) {
			must(t, sdk.Rename(ctx, d+"/f", d+"/absent"))
			a.want(d+"/f", "")
			a.want(d+"/absent", "old")
		},
		"an ancestor is renamed": func(d string) {
			must(t, sdk.Rename(ctx, d, d+"moved"))
			a.want(d+"/f", "")
			a.want(d+"moved/f", "old")
		},
		"a tree is removed": func(d string) {
			must(t, os.MkdirAll(a.path(d+"/x/y"), 0o755))
			a.write(d+"/x/y/g", "deep")
			deep := a.open(d+"/x/y", os.O_RDONLY)
			must(t, sdk.RemoveAll(ctx, d))
			if err := unix.Fstatat(int(deep.Fd()), "g", new(unix.Stat_t), 0); err == nil {
				t.Error("the file is still there")
			}
		},
		"a tree is cloned": func(d string) {
			must(t, os.Mkdir(a.path(d+"/x"), 0o755))
			a.write(d+"/x/g", "deep")
			must(t, sdk.Clone(ctx, d, d+"clone"))
			b.want(d+"clone/x/g", "deep")
		},
		"the mode changes": func(d string) {
			must(t, os.Chmod(b.path(d+"/f"), 0o600))
			if s := stat(a, d+"/f"); s.Mode&0o777 != 0o600 {
				t.Errorf("the mode is %o", s.Mode)
			}
		},
		"the times are the same everywhere": func(d string) {
			for _, name := range []string{d, d + "/f"} {
				if mine, theirs := stat(a, name), stat(b, name); mine.Ino != theirs.Ino || mine.Mtim != theirs.Mtim ||
					mine.Ctim != theirs.Ctim || mine.Atim != theirs.Atim || mine.Nlink != theirs.Nlink {
					t.Errorf("%s is\n%+v in one mount, and\n%+v in another", name, mine, theirs)
				}
			}
		},
		"a file is written through another link": func(d string) {
			must(t, errors.Join(os.Mkdir(b.path(d+"other"), 0o755), os.Link(b.path(d+"/f"), b.path(d+"other/g"))))
			a.want(d+"/f", "old")
			b.write(d+"other/g", "newer")
			a.want(d+"/f", "newer")
			must(t, os.Remove(b.path(d+"other/g")))
			b.write(d+"/f", "newest")
			a.want(d+"/f", "newest")
		},
		"an open file is removed": func(d string) {
			f := a.open(d+"/f", os.O_RDWR)
			must(t, sdk.Remove(ctx, d+"/f"))
			a.want(d+"/f", "")
			_, err := f.WriteAt([]byte("er"), 3)
			must(t, errors.Join(err, f.Sync()))
			wantContents(t, f, "older")
		},
	} {
		t.Log(name)
		must(t, os.Mkdir(a.path(name), 0o755))
		a.write(name+"/f", "old")
		a.want(name+"/f", "old")
		a.want(name+"/absent", "")
		check(name)
	}
	must(t, errors.Join(a.sync(), b.sync()))
}

func TestMountsAppendAndWriteSideBySide(t *testing.T) {
	c := mountCluster(t, shape{})
	mounts := []*mount{c.mount(), c.mount(), c.mount()}
	const rounds, part = 60, 5000
	line := func(who, i int) string { return fmt.Sprintf("%d %03d %s\n", who, i, strings.Repeat("x", part-7)) }
	var writers sync.WaitGroup
	for who, m := range mounts {
		log, parts := m.open("log", os.O_WRONLY|os.O_CREATE|os.O_APPEND), m.open("parts", os.O_RDWR|os.O_CREATE)
		writers.Go(func() {
			for i := range rounds {
				_, err := log.WriteString(line(who, i))
				_, partErr := parts.WriteAt([]byte(line(who, i)), int64(i*len(mounts)+who)*part)
				if err = errors.Join(err, partErr); err != nil {
					t.Error(err)
				}
			}
		})
	}
	writers.Wait()
	var want []string
	for i := range rounds * len(mounts) {
		want = append(want, line(i%len(mounts), i/len(mounts)))
	}
	for _, m := range mounts {
		m.want("parts", strings.Join(want, ""))
		got := slices.Sorted(strings.Lines(readText(t, m.path("log"))))
		if !slices.Equal(got, slices.Sorted(slices.Values(want))) {
			t.Errorf("the log has %d lines, and not just those that were appended", len(got))
		}
	}
}

func TestMountsHaveOneWinnerOfAnExclusiveCreate(t *testing.T) {
	c := mountCluster(t, shape{})
	mounts := []*mount{c.mount(), c.mount(), c.mount()}
	for round := range 30 {
		results := make(chan error, len(mounts))
		for _, m := range mounts {
			go func() {
				f, err := os.OpenFile(m.path(fmt.Sprint(round)), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
				if err == nil {
					err = f.Close()
				}
				results <- err
			}()
		}
		winners := 0
		for range mounts {
			if err := <-results; err == nil {
				winners++
			} else if !errors.Is(err, fs.ErrExist) {
				t.Fatal(err)
			}
		}
		if winners != 1 {
			t.Fatalf("%d mounts created file %d", winners, round)
		}
	}
}

func TestMountLocksHoldAcrossAFailoverAndEndWithTheirHolder(t *testing.T) {
	c := mountCluster(t, shape{masters: 2})
	a, b := c.mount(), c.mount()
	mine, theirs := a.open("f", os.O_RDWR|os.O_CREATE), b.open("f", os.O_RDWR)
	lock := func(f *os.File, command int, start int64) error {
		return unix.FcntlFlock(f.Fd(), command, &unix.Flock_t{Type: unix.F_WRLCK, Start: start, Len: 10})
	}
	tryFlock := func(f *os.File) error { return unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB) }
	must(t, errors.Join(tryFlock(mine), lock(mine, unix.F_SETLK, 0), lock(theirs, unix.F_SETLK, 10)))
	held := func() {
		t.Helper()
		wantErrno(t, tryFlock(theirs), syscall.EAGAIN)
		wantErrno(t, lock(theirs, unix.F_SETLK, 5), syscall.EAGAIN)
	}
	held()
	c.await("a standby", func(s *client.Status) bool { return len(s.Standbys) == 1 })
	leader, _ := c.leader()
	_ = leader.stop(syscall.SIGKILL)
	held()

	waiter := b.shell(`exec flock "$0/f" true`)
	must(t, waiter.Start())
	time.Sleep(200 * time.Millisecond)
	must(t, waiter.Process.Signal(syscall.SIGTERM))
	if waiter.Wait() == nil {
		t.Error("flock got a lock that is held")
	}

	must(t, mine.Close())
	must(t, lock(theirs, unix.F_SETLKW, 5))
	eventually(t, "the lock of flock", func() error { return tryFlock(theirs) })
	mine = a.open("f", os.O_RDWR)
	wantErrno(t, tryFlock(mine), syscall.EAGAIN)
	_ = b.stop(syscall.SIGKILL)
	eventually(t, "the locks of a dead mount", func() error {
		return errors.Join(tryFlock(mine), lock(mine, unix.F_SETLK, 5))
	})
}

//go:build linux

package e2e

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// whileStalled runs a copy command against a frozen chunkserver. Once reached returns true it calls change,
// and then lets the copy go on. It returns the command's exit status and standard error.
func (c *cluster) whileStalled(t *testing.T, cmd *exec.Cmd, reached func() bool, change func()) (int, string) {
	var printed strings.Builder
	cmd.Stderr = &printed
	c.chunkservers[0].signal(syscall.SIGSTOP)
	defer c.chunkservers[0].signal(syscall.SIGCONT)
	must(t, cmd.Start())
	awaitTrue(t, "the copy to get under way", reached)
	change()
	c.chunkservers[0].signal(syscall.SIGCONT)
	_ = cmd.Wait()
	return cmd.ProcessState.ExitCode(), printed.String()
}

func hasRead(t *testing.T, cmd *exec.Cmd, atLeast int) func() bool {
	return func() bool {
		n, err := strconv.Atoi(matches(`rchar: (\d+)`, readText(t, fmt.Sprintf("/proc/%d/io", cmd.Process.Pid)))[0])
		must(t, err)
		return n >= atLeast
	}
}

func TestPutStoresOneVersionOfAFileThatChanges(t *testing.T) {
	c, source, _ := copyCluster(t)
	const size = 32 << 20 // more than put reads ahead
	fresh := bytes.Repeat([]byte("b"), size)
	for name, change := range map[string]func(f *os.File, mapped []byte) error{
		"overwritten": func(f *os.File, _ []byte) error { _, err := f.WriteAt(fresh, 0); return err },
		"with its time put back": func(f *os.File, _ []byte) error {
			before := localStat(t, f.Name()).Mtim
			_, err := f.WriteAt(fresh, 0)
			setTime(t, f.Name(), time.Unix(before.Unix()))
			return err
		},
		// The mapped pages are dirty already, so this does not update the file's mtime.
		"mmap":    func(_ *os.File, mapped []byte) error { copy(mapped, fresh); return nil },
		"longer":  func(f *os.File, _ []byte) error { return os.WriteFile(f.Name(), append(fresh, 'b'), 0) },
		"shorter": func(f *os.File, _ []byte) error { return os.WriteFile(f.Name(), fresh[:10], 0) },
	} {
		t.Run(name, func(t *testing.T) {
			f, err := os.Create(filepath.Join(source, "f"))
			must(t, err)
			defer f.Close()
			must(t, f.Truncate(size))
			mapped, err := unix.Mmap(int(f.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
			must(t, err)
			defer func() { must(t, unix.Munmap(mapped)) }()
			copy(mapped, bytes.Repeat([]byte("a"), size))

			put := c.command("put", f.Name(), "/f")
			status, out := c.whileStalled(t, put, hasRead(t, put, 4<<20), func() { must(t, change(f, mapped)) })
			if got := c.run("cat", "/f"); status != 0 || got != readText(t, f.Name()) {
				t.Errorf("status %d, with %d old bytes of %d\n%s", status, strings.Count(got, "a"), len(got), out)
			}
		})
	}
}

func TestPutReportsAFileThatNeverRests(t *testing.T) {
	c, source, _ := copyCluster(t)
	const size, width = 8 << 20, 12
	c.run("put", plantFile(t, source, "busy", "old"), "/tree/busy")
	plantFile(t, source, "neighbour", "x")
	f, err := os.OpenFile(plantFile(t, source, "busy", strings.Repeat("0", size)), os.O_WRONLY, 0)
	must(t, err)
	defer f.Close()
	// In every state that the file really had, the number at the end equals that at the start, or is one less.
	var writer sync.WaitGroup
	defer writer.Wait()
	stop := make(chan struct{})
	defer close(stop)
	writer.Go(func() {
		for n := 0; ; n++ {
			select {
			case <-stop:
				return
			case <-time.After(200 * time.Microsecond):
				_, _ = f.WriteAt(fmt.Appendf(nil, "%0*d", width, n), 0)
				_, _ = f.WriteAt(fmt.Appendf(nil, "%0*d", width, n), size-width)
			}
		}
	})
	out, err := c.command("put", "-r", source, "/tree").CombinedOutput()
	got := c.run("cat", "/tree/busy")
	wantIn(t, c.run("cat", "/tree/neighbour"), "x")
	if err != nil {
		wantIn(t, string(out), "busy changed while it was read", "was not stored")
		wantIn(t, got, "old")
		return
	}
	// On a busy machine the writer may have paused for long enough.
	first, _ := strconv.Atoi(got[:width])
	if last, _ := strconv.Atoi(got[size-width:]); first != last && first != last+1 {
		t.Errorf("the file begins with %d and ends with %d", first, last)
	}
}

// moreThanInFlight is more files than a copy has in flight, so a stalled copy stops partway through its listing.
const moreThanInFlight = 400

func TestPutDescribesWhatItOpensAndNotWhatItListed(t *testing.T) {
	c, source, copied := copyCluster(t)
	secret, old := plantFile(t, t.TempDir(), "secret", "secret"), strings.Repeat("a", 4096)
	for i := range moreThanInFlight {
		setTime(t, plantFile(t, source, fmt.Sprint(i), old), time.Unix(1e9, 0))
	}
	plantFile(t, source, "dir/f", "x")
	put := c.command("put", "-r", source, "/tree")
	c.whileStalled(t, put, hasRead(t, put, 100*len(old)), func() {
		for i := range moreThanInFlight {
			next := filepath.Join(filepath.Dir(secret), "next")
			if i%2 == 0 {
				must(t, os.Symlink(secret, next))
			} else {
				plantFile(t, next, "", "new")
			}
			must(t, os.Rename(next, filepath.Join(source, fmt.Sprint(i))))
		}
		must(t, os.RemoveAll(filepath.Join(source, "dir")))
		must(t, os.Symlink(filepath.Dir(secret), filepath.Join(source, "dir")))
	})
	sdk := c.dial()
	for entry, err := range sdk.List(t.Context(), "/tree") {
		if must(t, err); !entry.Mode().IsRegular() {
			continue
		}
		data, err := sdk.ReadFile(t.Context(), entry.Path())
		must(t, err)
		if want := map[bool]string{true: old, false: "new"}[entry.ModTime().Unix() == 1e9]; string(data) != want {
			t.Fatalf("%s of %v holds %.10q", entry.Path(), entry.ModTime(), data)
		}
	}
	c.fails("stat", "/tree/dir/secret")
	c.run("put", "-r", "--delete", source, "/tree")
	c.run("get", "-r", "/tree", copied)
	sameTrees(t, source, copied)
}

func TestNothingIsDeletedForAListingThatFailed(t *testing.T) {
	c, source, copied := copyCluster(t)
	for i := range moreThanInFlight {
		plantFile(t, source, fmt.Sprint(i), "x")
	}
	plantFile(t, source, "dir/kept", "x")
	c.run("put", "-r", source, "/tree")
	put := c.command("put", "-r", "--delete", source, "/tree")
	wantIn(t, failingCalls(t, 1, put, unix.EIO, unix.SYS_GETDENTS64), "nothing in /tree was copied or deleted")
	c.run("stat", "/tree/dir/kept", "/tree/0")

	plantFile(t, copied, "dir/kept", "x")
	started := func() bool { entries, _ := os.ReadDir(copied); return len(entries) > 1 }
	get := c.command("get", "-r", "--delete", "/tree", copied)
	status, out := c.whileStalled(t, get, started, func() { c.run("rm", "-r", "/tree/dir") })
	if localStat(t, copied, "dir/kept"); status != 1 {
		t.Errorf("status %d:\n%s", status, out)
	}
}

func TestPutReadsAFileWhoseSizeMeansNothing(t *testing.T) {
	c, _, _ := copyCluster(t)
	c.run("put", "/proc/self/status", "/status")
	wantIn(t, c.run("cat", "/status"), "Name:", "ctxt_switches")
}

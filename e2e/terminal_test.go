//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// onTerminal returns what a command writes to a pseudo-terminal.
func onTerminal(t *testing.T, cmd *exec.Cmd) string {
	outer, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		t.Skip(err)
	}
	defer outer.Close()
	must(t, unix.IoctlSetPointerInt(int(outer.Fd()), unix.TIOCSPTLCK, 0))
	n, err := unix.IoctlGetInt(int(outer.Fd()), unix.TIOCGPTN)
	must(t, err)
	inner, err := os.OpenFile(fmt.Sprint("/dev/pts/", n), os.O_RDWR|unix.O_NOCTTY, 0)
	must(t, err)
	cmd.Stdout, cmd.Stderr = inner, inner
	must(t, errors.Join(cmd.Start(), inner.Close()))
	shown, _ := io.ReadAll(outer) // it ends with EIO
	_ = cmd.Wait()
	return string(shown)
}

func TestCommandsBehaveOnATerminalAndInAPipe(t *testing.T) {
	t.Parallel()
	const name = "/d/a\x1b]0;title\a"
	c := startCluster(t, shape{chunkservers: 1, replicas: 1})
	sdk := c.dial()
	must(t, errors.Join(sdk.WriteFile(t.Context(), name, nil), sdk.Symlink(t.Context(), name, "/d/link")))
	for _, args := range [][]string{
		{"ls", "/d"}, {"ls", "-lR"}, {"stat", "/d/link"}, {"du", name}, {"cat", name + "/x"}, {"mkdir", name},
	} {
		shown := onTerminal(t, c.command(args...))
		if strings.Contains(shown, "\x1b]") || !strings.Contains(shown, `a\x1b]0;title\a`) {
			t.Errorf("%q shows %q", args, shown)
		}
	}
	wantIn(t, c.run("ls", "-R"), name+"\n")

	must(t, sdk.Truncate(t.Context(), name, 1<<40))
	for _, args := range [][]string{{"cat", name}, {"get", name, "-"}, {"ls", "/d"}, {"status"}} {
		r, w, err := os.Pipe()
		must(t, errors.Join(err, r.Close()))
		var said strings.Builder
		cmd := c.command(args...)
		cmd.Stdout, cmd.Stderr = w, &said
		if _ = cmd.Run(); cmd.ProcessState.Sys().(syscall.WaitStatus).Signal() != syscall.SIGPIPE || said.Len() > 0 {
			t.Errorf("into a closed pipe, %q ends with %v and says %q", args, cmd.ProcessState, &said)
		}
		must(t, w.Close())
	}

	var said strings.Builder
	put := c.command("put", "-", "/interrupted")
	in, err := put.StdinPipe()
	put.Stderr = &said
	must(t, errors.Join(err, put.Start()))
	_, err = in.Write(make([]byte, 12<<20))
	must(t, errors.Join(err, put.Process.Signal(os.Interrupt)))
	if _ = put.Wait(); put.ProcessState.ExitCode() != 1 || said.String() != "flatdfs: interrupted\n" {
		t.Errorf("on Ctrl-C, put ends with %v and says %q", put.ProcessState, &said)
	}
	wantIn(t, c.fails("stat", "/interrupted"), "no such file")
}

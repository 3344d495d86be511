//go:build linux

package e2e

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

var binary = flag.String("binary", "", "the flatdfs to test (default: build it)")

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "6") // these tests mostly wait for timers
	flag.Parse()
	os.Exit(run(m))
}

func run(m *testing.M) int {
	if *binary == "" {
		dir, err := os.MkdirTemp("", "flatdfs-e2e")
		if err != nil {
			fmt.Println(err)
			return 1
		}
		defer os.RemoveAll(dir)
		*binary = filepath.Join(dir, "flatdfs")
		if out, err := exec.Command("go", "build", "-o", *binary, "../cmd/flatdfs").CombinedOutput(); err != nil {
			fmt.Printf("%v\n%s", err, out)
			return 1
		}
	}
	if *useNetns && os.Getenv(isolatedVariable) == "" {
		return runIsolated()
	}
	return m.Run()
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// skipIfShort leaves out what is heavy, or measures memory, which the race detector multiplies.
func skipIfShort(t *testing.T) {
	if testing.Short() {
		t.Skip("too heavy for -short")
	}
}

func eventually(t testing.TB, what string, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(90 * time.Second); ; time.Sleep(100 * time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("still waiting for %s: %v", what, err)
		}
	}
}

var lastPort atomic.Int32

// freeAddress stays below the ports that the kernel hands out, so that one is
// still free when its server is started again.
func freeAddress(t testing.TB) string {
	for range 1000 {
		address := fmt.Sprintf("127.0.0.1:%d", 10000+(os.Getpid()*200+int(lastPort.Add(1)))%22000)
		if l, err := net.Listen("tcp", address); err == nil {
			must(t, l.Close())
			return address
		}
	}
	t.Fatal("no free port")
	return ""
}

// process is a server that can be stopped and started again.
type process struct {
	t       testing.TB
	args    []string
	address string
	log     string
	dir     string // to run in
	host    *host  // nil on loopback

	cmd       *exec.Cmd
	exited    chan error
	startedAt time.Time
}

func newProcess(t testing.TB, log, address string, args ...string) *process {
	p := &process{t: t, args: args, address: address, log: log}
	t.Cleanup(func() {
		_ = p.stop(syscall.SIGKILL)
		out, _ := os.ReadFile(log)
		for _, mark := range []string{"DATA RACE", "\npanic: ", "fatal error: "} {
			if at := bytes.Index(out, []byte(mark)); at >= 0 {
				t.Errorf("%s:\n%.4000s", log, out[at:])
			}
		}
		if t.Failed() {
			t.Logf("%s:\n%s", log, out[max(len(out)-2000, 0):])
		}
	})
	return p
}

func (p *process) start() {
	log, err := os.OpenFile(p.log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	must(p.t, err)
	defer log.Close()
	args := p.host.wrap(p.args)
	cmd, exited := exec.Command(args[0], args[1:]...), make(chan error, 1)
	cmd.Dir, cmd.Stdout, cmd.Stderr = p.dir, log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} // also if the test times out
	must(p.t, cmd.Start())
	go func() { exited <- cmd.Wait() }()
	p.cmd, p.exited, p.startedAt = cmd, exited, time.Now()
}

func (p *process) signal(sig syscall.Signal) {
	if p.cmd != nil {
		_ = p.cmd.Process.Signal(sig)
	}
}

// set changes a flag for the next start: the last one given counts.
func (p *process) set(flag, value string) { p.args = append(p.args, flag, value) }

// replace changes the value of a flag for which set would not do, because repeating it adds a value.
func (p *process) replace(flag, value string) { p.args[slices.Index(p.args, flag)+1] = value }

// stop returns how the process ended.
func (p *process) stop(sig syscall.Signal) error {
	p.signal(sig)
	return p.wait()
}

func (p *process) wait() error {
	if p.cmd == nil {
		return nil
	}
	defer func() { p.cmd = nil }()
	select {
	case err := <-p.exited:
		return err
	case <-time.After(time.Minute):
		p.signal(syscall.SIGKILL)
		return errors.Join(errors.New("the process did not end"), <-p.exited)
	}
}

func (p *process) output() string {
	out, _ := os.ReadFile(p.log)
	return string(out)
}

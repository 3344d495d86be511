//go:build linux

package e2e

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/flatdfs/flatdfs/client"
)

// cluster is etcd, masters and chunkservers as separate processes.
type cluster struct {
	t            testing.TB
	dir          string
	etcd         []*process
	masters      []*process
	chunkservers []*process
}

type shape struct {
	masters, chunkservers, replicas int
	diskSize                        string
	masterFlags                     []string
}

func newCluster(t testing.TB, s shape) *cluster {
	c := &cluster{t: t, dir: t.TempDir()}
	c.etcd = append(c.etcd, c.add("etcd", 0, "--dir", c.path("etcd"), "--peer-listen", freeAddress(t)))
	for i := range max(s.masters, 1) {
		flags := append([]string{"--etcd", addresses(c.etcd), "--replicas", fmt.Sprint(s.replicas)}, s.masterFlags...)
		c.masters = append(c.masters, c.add("master", i, flags...))
	}
	if s.diskSize == "" {
		s.diskSize = "16GiB"
	}
	for i := range s.chunkservers {
		c.chunkservers = append(c.chunkservers, c.add("chunkserver", i, "--master", c.address(), "--device", c.disk(i), "--size", s.diskSize))
	}
	return c
}

func startCluster(t testing.TB, s shape) *cluster {
	c := newCluster(t, s)
	c.start()
	return c
}

func (c *cluster) path(name string) string { return filepath.Join(c.dir, name) }
func (c *cluster) disk(i int) string       { return c.path(fmt.Sprintf("disk-%d.img", i)) }
func (c *cluster) address() string         { return addresses(c.masters) }
func (c *cluster) all() []*process         { return slices.Concat(c.chunkservers, c.masters, c.etcd) }

func (c *cluster) add(role string, i int, flags ...string) *process {
	address := freeAddress(c.t)
	return newProcess(c.t, c.path(fmt.Sprintf("%s-%d.log", role, i)), address, append([]string{*binary, role, "--listen", address}, flags...)...)
}

func addresses(processes []*process) string {
	var list []string
	for _, p := range processes {
		list = append(list, p.address)
	}
	return strings.Join(list, ",")
}

// start begins with the servers that depend on the others.
func (c *cluster) start() {
	for _, p := range c.all() {
		p.start()
	}
	c.awaitDisks(len(c.chunkservers))
}

func (c *cluster) kill() {
	for _, p := range c.all() {
		p.signal(syscall.SIGKILL)
	}
	for _, p := range c.all() {
		_ = p.wait()
	}
}

func (c *cluster) status() (*client.Status, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	sdk, err := client.Dial(ctx, c.address())
	if err != nil {
		return nil, err
	}
	defer sdk.Close()
	return sdk.Status(ctx)
}

func (c *cluster) await(what string, ok func(*client.Status) bool) (s *client.Status) {
	c.t.Helper()
	eventually(c.t, what, func() (err error) {
		if s, err = c.status(); err == nil && !ok(s) {
			err = fmt.Errorf("%+v", s)
		}
		return err
	})
	return s
}

func (c *cluster) awaitDisks(up int) {
	c.t.Helper()
	c.await(fmt.Sprint(up, " disks to be up"), func(s *client.Status) bool {
		return len(slices.DeleteFunc(slices.Clone(s.Disks), func(d client.DiskStatus) bool { return !d.Up })) == up
	})
}

func (c *cluster) dial(options ...client.Option) *client.Client {
	sdk, err := client.Dial(c.t.Context(), c.address(), options...)
	must(c.t, err)
	c.t.Cleanup(func() { _ = sdk.Close() })
	return sdk
}

func (c *cluster) command(args ...string) *exec.Cmd { return command(c.t, c.address(), args...) }

func command(t testing.TB, master string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), *binary, args...)
	cmd.Env = append(os.Environ(), "FLATDFS_MASTER="+master)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

// run returns the standard output of a command that must succeed.
func (c *cluster) run(args ...string) string {
	c.t.Helper()
	return output(c.t, c.command(args...))
}

func output(t testing.TB, cmd *exec.Cmd) string {
	t.Helper()
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s", cmd.Args, err, &stderr)
	}
	return string(out)
}

//go:build linux

package e2e

import (
	"cmp"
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
	shape        shape
	network      *network // nil on loopback
	etcd         []*process
	masters      []*process
	chunkservers []*process
}

type shape struct {
	etcd, masters, chunkservers, replicas    int
	binary                                   string // of the servers, if not the one under test
	diskSize                                 string
	etcdFlags, masterFlags, chunkserverFlags []string
	secure                                   bool // with mutual TLS
	isolated                                 bool // each server in a network namespace of its own
}

// newCluster keeps its folder, with the logs, if the test fails.
func newCluster(t testing.TB, s shape) *cluster {
	dir, err := os.MkdirTemp("", "flatdfs-e2e-")
	must(t, err)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("logs and disks are kept in %s", dir)
		} else {
			must(t, os.RemoveAll(dir))
		}
	})
	c := &cluster{t: t, dir: dir, shape: s}
	if s.isolated {
		c.network = newNetwork(t)
	}
	if s.secure {
		output(t, exec.Command(cmp.Or(s.binary, *binary), "certs", "--dir", c.path("certs")))
	}
	var peers []string
	for i := range max(s.etcd, 1) {
		member := c.add("etcd", i, append([]string{"--dir", c.etcdDir(i)}, s.etcdFlags...)...)
		c.etcd, peers = append(c.etcd, member), append(peers, member.host.address(t, 2380))
	}
	for i, member := range c.etcd {
		member.set("--peer-listen", peers[i])
		member.set("--peers", strings.Join(peers, ","))
	}
	for i := range max(s.masters, 1) {
		flags := append([]string{"--etcd", addresses(c.etcd), "--replicas", fmt.Sprint(s.replicas)}, s.masterFlags...)
		c.masters = append(c.masters, c.add("master", i, flags...))
	}
	for range s.chunkservers {
		c.addChunkserver()
	}
	return c
}

func (c *cluster) addChunkserver() *process {
	i := len(c.chunkservers)
	flags := []string{"--master", c.address(), "--device", c.disk(i), "--size", cmp.Or(c.shape.diskSize, "1GiB")}
	c.chunkservers = append(c.chunkservers, c.add("chunkserver", i, append(flags, c.shape.chunkserverFlags...)...))
	return c.chunkservers[i]
}

func startCluster(t testing.TB, s shape) *cluster {
	c := newCluster(t, s)
	c.start()
	return c
}

func (c *cluster) path(name string) string { return filepath.Join(c.dir, name) }
func (c *cluster) disk(i int) string       { return c.path(fmt.Sprintf("chunkserver-%d/disk", i)) }
func (c *cluster) etcdDir(i int) string    { return c.path(fmt.Sprint("etcd-", i)) }
func (c *cluster) address() string         { return addresses(c.masters) }
func (c *cluster) all() []*process         { return slices.Concat(c.chunkservers, c.masters, c.etcd) }

func (c *cluster) add(role string, i int, flags ...string) *process {
	host := c.network.addHost()
	address := host.address(c.t, 7000)
	if c.shape.secure {
		flags = append(flags, "--certs", c.certs("node"))
	} else if host != nil {
		flags = append(flags, "--insecure")
	}
	args := append([]string{cmp.Or(c.shape.binary, *binary), role, "--listen", address}, flags...)
	p := newProcess(c.t, c.path(fmt.Sprintf("%s-%d.log", role, i)), address, args...)
	p.host = host
	return p
}

// certs returns the folder of a role, or "" if the cluster has no TLS.
func (c *cluster) certs(role string) string {
	if !c.shape.secure {
		return ""
	}
	return c.path("certs/" + role)
}

func addresses(processes []*process) string {
	var list []string
	for _, p := range processes {
		list = append(list, p.address)
	}
	return strings.Join(list, ",")
}

// start starts the servers in reverse order of their dependencies, so each must wait for those that it needs.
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
	sdk, err := client.Dial(ctx, c.address(), client.WithCerts(c.certs("reader")))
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

// leader returns the master that leads, and another one.
func (c *cluster) leader() (leader, standby *process) {
	s := c.await("a leader", func(*client.Status) bool { return true })
	i := slices.IndexFunc(c.masters, func(p *process) bool { return p.address == s.Leader })
	return c.masters[i], c.masters[(i+1)%len(c.masters)]
}

func (c *cluster) fsck(deep bool) (r *client.FsckReport, err error) {
	sdk, err := client.Dial(c.t.Context(), c.address(), client.WithCerts(c.certs("admin")))
	if err != nil {
		return nil, err
	}
	defer sdk.Close()
	return sdk.Fsck(c.t.Context(), client.FsckOptions{Deep: deep})
}

func (c *cluster) awaitHealthy() {
	c.t.Helper()
	eventually(c.t, "every block to have all its copies", func() error {
		r, err := c.fsck(true)
		if err == nil && !r.Healthy {
			time.Sleep(300 * time.Millisecond)
			err = fmt.Errorf("%.600s", fmt.Sprintf("%+v", r))
		}
		return err
	})
}

// awaitTidy waits until the disks that are up hold just what they should.
func (c *cluster) awaitTidy() *client.Status {
	c.t.Helper()
	return c.await("the disks to hold just what is needed", func(s *client.Status) bool {
		return s.UnderReplicatedBlocks == 0 && s.PendingSets == 0 &&
			!slices.ContainsFunc(s.Disks, func(d client.DiskStatus) bool {
				return d.Up && d.Blocks+d.DamagedBlocks != d.NeededBlocks
			})
	})
}

// fails returns all that a command printed, which must exit with status 1.
func (c *cluster) fails(args ...string) string {
	c.t.Helper()
	cmd := c.command(args...)
	out, _ := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != 1 {
		c.t.Fatalf("%v ended with %v:\n%s", args, cmd.ProcessState, out)
	}
	return string(out)
}

func wantIn(t testing.TB, text string, parts ...string) {
	t.Helper()
	must(t, lacking(text, parts...))
}

func lacking(text string, parts ...string) error {
	for _, part := range parts {
		if !strings.Contains(text, part) {
			return fmt.Errorf("want %q in:\n%s", part, text)
		}
	}
	return nil
}

func (c *cluster) dial(options ...client.Option) *client.Client {
	certs := client.WithCerts(c.certs("admin"))
	sdk, err := client.Dial(c.t.Context(), c.address(), append([]client.Option{certs}, options...)...)
	must(c.t, err)
	c.t.Cleanup(func() { _ = sdk.Close() })
	return sdk
}

func (c *cluster) command(args ...string) *exec.Cmd {
	cmd := command(c.t, c.address(), args...)
	cmd.Env = append(cmd.Env, "FLATDFS_CERTS="+c.certs("admin"))
	return cmd
}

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

//go:build linux

package e2e

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"github.com/flatdfs/flatdfs/client"
)

// rollout is a cluster under load, whose processes change from one release to another.
type rollout struct {
	*cluster
	old     oldCLI
	sdk     *client.Client
	traffic *traffic
}

func TestARollingUpgradeFromTheLastRelease(t *testing.T) {
	t.Parallel()
	released := releasedBinary(t)
	for name, secure := range map[string]bool{"plain": false, "tls": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := startCluster(t, shape{
				binary: released, etcd: 3, masters: 3, chunkservers: 3, replicas: 3, diskSize: "4GiB", secure: secure,
			})
			r := &rollout{cluster: c, old: oldCLI{c, released}, sdk: c.dial()}
			populate(t, r.sdk, "/before")
			before := manifest(t, r.sdk, "/before", 1)
			r.traffic = startTraffic(c, 1, 1)
			verifyOldLoad := r.old.startLoad()

			r.wantNewCallsRefused("the master is older than this client")
			// The last chunkserver stays old for now: the format waits only for masters.
			r.restart(*binary, slices.Concat(c.etcd, c.chunkservers[:2])...)
			r.goHalfwayAndBack()
			r.restart(*binary, c.masters...)
			c.awaitFormat(2)
			r.traffic.format2.Store(true)
			r.rotateKey()
			r.restart(*binary, c.chunkservers[2])
			c.awaitUpgradedDisks()

			verifyOldLoad()
			t.Log(r.traffic.verify(c), "calls of the SDK were checked")
			must(t, errors.Join(r.traffic.errors...))
			r.wantOldMasterRefused()
			wantSameManifest(t, manifest(t, r.sdk, "/before", 1), before)
			wantUsageCounted(t, r.sdk)
			c.awaitHealthy()
			r.old.checkAgainstFormat2(r.sdk)
		})
	}
}

// restart gives each process that binary in turn, and waits until it has its place again.
func (r *rollout) restart(binary string, processes ...*process) {
	r.t.Helper()
	for _, p := range processes {
		r.t.Logf("%s %s restarts with %s", time.Now().Format("15:04:05.000"), nameOf(p), binary)
		must(r.t, p.stop(syscall.SIGTERM))
		r.traffic.awaitProgress()
		logged := len(p.output())
		p.args[0] = binary
		if p.start(); slices.Contains(r.etcd, p) {
			eventually(r.t, nameOf(p), func() error { return lacking(p.output()[logged:], "etcd is listening") })
		}
		if slices.Contains(r.masters, p) { // the leader may still list the one before as a standby
			eventually(r.t, nameOf(p), func() error { return r.command("status", "--master", p.address).Run() })
		}
		r.awaitDisks(len(r.chunkservers))
		r.await("all masters", func(s *client.Status) bool { return len(s.Standbys) == len(r.masters)-1 })
		r.traffic.awaitProgress()
	}
}

func (c *cluster) awaitFormat(format int) {
	c.t.Helper()
	c.await(fmt.Sprint("format ", format), func(s *client.Status) bool { return s.Format == format })
}

func (c *cluster) awaitUpgradedDisks() {
	c.t.Helper()
	for _, p := range c.chunkservers {
		eventually(c.t, nameOf(p), func() error { return lacking(p.output(), "disk is upgraded") })
	}
}

// goHalfwayAndBack has a new master lead while an old one stands by, and then makes all masters, and for a
// while a chunkserver, old again.
func (r *rollout) goHalfwayAndBack() {
	old, _ := r.leader()
	others := slices.DeleteFunc(slices.Clone(r.masters), func(p *process) bool { return p == old })
	r.restart(*binary, others...)
	r.restart(r.old.binary, old)
	if leader, _ := r.leader(); leader == old {
		r.t.Fatal("the old master leads again, although the new ones served while it was away")
	}
	time.Sleep(25 * time.Second) // without the old master, the leader would wait for 20
	reason := "the master at " + old.address + " is of an older release"
	s := r.await("a status", func(*client.Status) bool { return true })
	if s.Format != 1 || !strings.Contains(s.FormatHeldBecause, reason) {
		r.t.Fatalf("the format is %d, held because %q", s.Format, s.FormatHeldBecause)
	}
	r.wantNewCallsRefused(reason)

	r.restart(r.old.binary, others...)
	r.restart(r.old.binary, r.chunkservers[0]) // its disk is still in format 1
	r.restart(*binary, r.chunkservers[0])
	r.wantNewCallsRefused("the master is older than this client")
}

// wantNewCallsRefused includes the calls that an old master would take for others, ignoring their new fields.
func (r *rollout) wantNewCallsRefused(reason string) {
	r.t.Helper()
	ctx, sdk := r.t.Context(), r.sdk
	const a, b, absent = "/before/sizes/1", "/before/sizes/4096", "/before/sizes/absent"
	open := func(do func(*client.File) error) error {
		f, err := sdk.OpenFile(ctx, "/before/sizes/1048577", os.O_RDWR, 0)
		must(r.t, err)
		defer f.Abort()
		if err := do(f); err != nil {
			return err
		}
		return f.Close()
	}
	before, xattrs := manifest(r.t, sdk, "/before/sizes", 1), client.WithXattrs(map[string][]byte{"user.a": {1}})
	for name, err := range map[string]error{
		"RenameNoReplace": sdk.RenameNoReplace(ctx, a, b),
		"Exchange":        sdk.Exchange(ctx, a, b),
		"Link":            sdk.Link(ctx, a, absent),
		"Clone":           sdk.Clone(ctx, a, b),
		"Mknod":           sdk.Mknod(ctx, absent, fs.ModeNamedPipe|0o644, 0, 0),
		"Setxattr":        sdk.Setxattr(ctx, a, "user.a", []byte{1}, 0),
		"WithXattrs":      sdk.WriteFile(ctx, a, []byte("new"), xattrs),
		"Unlinking":       sdk.WriteFile(ctx, a, []byte("new"), client.Unlinking()),
		"WithAccessTime":  sdk.SetAttrs(ctx, a, client.WithMode(0o400), client.WithAccessTime(time.Unix(1, 0))),
		"CreateVolume":    sdk.CreateVolume(ctx, absent, client.WithQuota(1)),
		"RotateKey":       sdk.RotateKey(ctx),
		"Pin":             open((*client.File).Pin),
		"PunchHole":       open(func(f *client.File) error { return f.PunchHole(0, 1<<20) }),
	} {
		if !errors.Is(err, errors.ErrUnsupported) || !strings.Contains(err.Error(), reason) {
			r.t.Errorf("%s: %v; want a refusal because %s", name, err, reason)
		}
	}
	wantSameManifest(r.t, manifest(r.t, sdk, "/before/sizes", 1), before)
}

func (r *rollout) rotateKey() {
	before := r.await("a status", func(*client.Status) bool { return true }).KeySince
	must(r.t, r.sdk.RotateKey(r.t.Context()))
	r.await("the new key", func(s *client.Status) bool { return s.KeySince.After(before) })
	r.traffic.awaitProgress()
}

// dialEtcd connects as a master would.
func (c *cluster) dialEtcd() *clientv3.Client {
	cfg := clientv3.Config{Endpoints: strings.Split(addresses(c.etcd), ","), Logger: zap.NewNop()}
	if dir := c.certs("node"); dir != "" {
		pair, err := tls.LoadX509KeyPair(filepath.Join(dir, "tls.crt"), filepath.Join(dir, "tls.key"))
		must(c.t, err)
		// The cluster's certificates name roles, not hosts.
		cfg.TLS = &tls.Config{InsecureSkipVerify: true, Certificates: []tls.Certificate{pair}}
	}
	etcd, err := clientv3.New(cfg)
	must(c.t, err)
	c.t.Cleanup(func() { _ = etcd.Close() })
	return etcd
}

// wantOldMasterRefused stops all masters, so that the old one could lead, and nobody else writes to etcd.
func (r *rollout) wantOldMasterRefused() {
	for _, p := range r.masters {
		must(r.t, p.stop(syscall.SIGTERM))
	}
	etcd := r.dialEtcd()
	revision := func() (revision int64) {
		eventually(r.t, "the election key to go", func() error {
			ctx, cancel := context.WithTimeout(r.t.Context(), 10*time.Second)
			defer cancel()
			reply, err := etcd.Get(ctx, "/flatdfs/leader", clientv3.WithPrefix())
			if err != nil {
				return err
			}
			revision = reply.Header.Revision
			return unless(reply.Count == 0)
		})
		return revision
	}
	before, old := revision(), r.masters[0]
	old.args[0] = r.old.binary
	if old.start(); old.wait() == nil {
		r.t.Error("the old master reported no failure")
	}
	wantIn(r.t, old.output(), "written by a later release of FlatDFS and was left untouched")
	if after := revision(); after != before {
		r.t.Errorf("the old master moved etcd from revision %d to %d", before, after)
	}
	old.args[0] = *binary
	for _, p := range r.masters {
		p.start()
	}
	r.awaitDisks(len(r.chunkservers))
}

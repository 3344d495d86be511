//go:build linux

package e2e

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"

	"github.com/flatdfs/flatdfs/client"
)

var (
	crowdedQuota  = flag.String("crowded.quota", "48MiB", "etcd's quota in the tests that crowd it")
	crowdedTarget = flag.Int("crowded.target", 1000, "bytes in the target of each link that crowds etcd")
)

// crowd is a directory of symbolic links, which is used to fill etcd.
type crowd struct {
	sdk    *client.Client
	dir    string
	links  int
	target int // bytes in each link, if not those of the flag
}

func (cr *crowd) path(i int) string { return fmt.Sprint(cr.dir, "/", i) }

// fill adds links until that share of the quota is in use, or until they are refused.
func (c *cluster) fill(cr *crowd, share float64) {
	t, target := c.t, strings.Repeat("t", cmp.Or(cr.target, *crowdedTarget))
	must(t, cr.sdk.MkdirAll(t.Context(), cr.dir, 0o755))
	var refused atomic.Bool
	for settled := false; !refused.Load(); {
		s := c.await("a status", func(*client.Status) bool { return true })
		room := int(share*float64(s.EtcdQuotaBytes)) - int(s.EtcdUsedBytes)
		if room <= 0 && settled {
			return
		}
		if settled = room <= 0; settled {
			time.Sleep(5 * time.Second) // for a checkpoint and a compaction
			continue
		}
		more := max(room/4, int(s.EtcdQuotaBytes/100)) / (len(target) + 60)
		inFlight(t, more, func(i int) error {
			err := cr.sdk.Symlink(t.Context(), target, cr.path(cr.links+i))
			if errors.Is(err, syscall.ENOSPC) {
				refused.Store(true)
				return nil
			}
			return err
		})
		cr.links += more
	}
}

// watchQuota fails the test if etcd ever raises its alarm, or stops answering.
func (c *cluster) watchQuota() (stop func()) {
	etcd, peak := etcdserverpb.NewMaintenanceClient(narrow(c.t, c.etcd[0].address)), 0.0
	ended := bystander(c.t, 50*time.Millisecond, func() error {
		ctx, cancel := context.WithTimeout(c.t.Context(), time.Minute)
		defer cancel()
		s, err := etcd.Status(ctx, new(etcdserverpb.StatusRequest))
		if err != nil {
			return err
		}
		peak = max(peak, float64(s.DbSize)/float64(s.DbSizeQuota))
		if strings.Contains(fmt.Sprint(s.Errors), "NOSPACE") && !c.t.Failed() {
			return fmt.Errorf("etcd has used %d bytes, and says: %v", s.DbSizeInUse, s.Errors)
		}
		return nil
	})
	return func() {
		ended()
		c.t.Logf("etcd's file took up to %.0f %% of the quota", 100*peak)
	}
}

func ignoring(err error, expected ...error) error {
	for _, kind := range expected {
		if errors.Is(err, kind) {
			return nil
		}
	}
	return err
}

func TestNoMixOfCallsFillsEtcd(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	c := startCluster(t, shape{masters: 2, chunkservers: 1, replicas: 1, etcdFlags: []string{"--quota", *crowdedQuota}})
	sdk, ctx := c.dial(), t.Context()
	defer c.watchQuota()()
	cr := &crowd{sdk: sdk, dir: "/crowd"}
	c.fill(cr, 0.61)

	// Each pass changes every page.
	for pass := range 3 {
		inFlight(t, cr.links/100, func(i int) error {
			return ignoring(sdk.Remove(ctx, cr.path(100*i+pass)), os.ErrNotExist)
		})
		if leader, _ := c.leader(); pass == 1 {
			must(t, leader.stop(syscall.SIGTERM))
			leader.start()
		}
		time.Sleep(4 * time.Second)
	}
	// This near the limit, old values can have new files refused until the next compaction.
	eventually(t, "room for a file", func() error {
		err := sdk.WriteFile(ctx, "/written", []byte("x"))
		must(t, ignoring(err, syscall.ENOSPC))
		return err
	})

	c.fill(cr, 1)
	var refused atomic.Int64
	inFlight(t, cr.links, func(i int) (err error) {
		if refused.Load() < 1000 {
			err = sdk.Rename(ctx, cr.path(i), cr.path(i)+strings.Repeat("n", 240))
		}
		if errors.Is(err, syscall.ENOSPC) {
			refused.Add(1)
		}
		return ignoring(err, os.ErrNotExist, syscall.ENOSPC)
	})
	c.run("rm", "-r", cr.dir)
	c.await("room", func(s *client.Status) bool { return s.Writable && s.Symlinks == 0 })
	wantText(t, c.address(), "/written", "x")
}

// slowWriter makes a backup take some seconds, during which etcd is compacted.
type slowWriter struct{ *os.File }

func (w slowWriter) Write(p []byte) (int, error) {
	time.Sleep(time.Duration(len(p)) * time.Second / (4 << 20))
	return w.File.Write(p)
}

func TestABackupOfAFullAndBusyEtcdIsOneState(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 1, replicas: 1, etcdFlags: []string{"--quota", *crowdedQuota}})
	sdk, ctx := c.dial(), t.Context()
	cr := &crowd{sdk: sdk, dir: "/crowd", target: min(*crowdedTarget, 250)} // so that there are many pages
	c.fill(cr, 0.72)
	var names []string
	for info, err := range sdk.List(ctx, cr.dir) {
		must(t, err)
		names = append(names, info.Path())
	}

	// Links are renamed in a fixed order that jumps between pages. In any consistent backup, the renamed
	// links are a prefix of that order.
	renamed, next := 0, func(n int) string { return names[n*7919%len(names)] }
	stop := bystander(t, time.Millisecond, func() error {
		renamed++
		return sdk.Rename(ctx, next(renamed-1), next(renamed-1)+"x")
	})
	file, err := os.Create(c.path("backup"))
	must(t, err)
	must(t, errors.Join(sdk.Backup(ctx, slowWriter{file}), file.Close()))
	stop()

	c.restore(file.Name())
	found := map[string]bool{}
	for info, err := range c.dial().List(ctx, cr.dir) {
		must(t, err)
		found[info.Path()] = true
	}
	inBackup := 0
	for found[next(inBackup)+"x"] {
		inBackup++
	}
	for n := inBackup; n < renamed; n++ {
		if !found[next(n)] {
			t.Fatalf("rename %d is in the backup, and %d is not", n, inBackup)
		}
	}
	if len(found) != len(names) || inBackup == 0 {
		t.Errorf("%d of %d links are back, with %d of %d renames", len(found), len(names), inBackup, renamed)
	}
}

package leader

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/master/internal/collect"
	"github.com/flatdfs/flatdfs/master/internal/fsck"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/master/internal/repair"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// fsckWidth is how many sets are checked at once, and how many servers take an inventory at once.
	fsckWidth    = 4
	auditTimeout = 10 * time.Minute
)

// Fsck asks every disk for every block that it should have. Repair then makes up what is missing.
func (t *Term) Fsck(r *wire.FsckRequest, stream wire.Master_FsckServer) error {
	ctx, cancel := context.WithCancel(stream.Context())
	defer cancel()
	defer context.AfterFunc(t.ctx, cancel)()
	c := t.cluster
	var total int64
	var sets []ident.Set
	err := t.committer.durably(ctx, func() error {
		if c.disks.SafeMode() {
			return errSafeMode
		}
		if c.repair.RetryNow(); r.CollectUnaccounted {
			c.state.CollectUnaccounted()
		}
		for set := range c.state.Sets() {
			sets, total = append(sets, set.ID), total+c.state.Usage(set.ID).Blocks
		}
		return nil
	})
	if err != nil {
		return err
	}
	f := &fsckRun{cluster: c, orders: t.orders, deep: r.Deep, tally: fsck.New(t.cfg.Policy.Replicas, c.state)}
	done := make(chan *wire.FsckReport, 1)
	go func() { done <- f.run(ctx, sets) }()
	for tick := time.Tick(time.Second / 2); ; {
		reply := &wire.FsckResponse{TotalBlocks: total}
		select {
		case reply.Report = <-done:
			if reply.Report == nil || !t.Serving() {
				return ErrNotLeader
			}
		case <-tick:
		}
		reply.CheckedBlocks = f.checked.Load()
		if err := stream.Send(reply); err != nil || reply.Report != nil {
			return err
		}
	}
}

type fsckRun struct {
	cluster *cluster
	orders  *orderSender
	deep    bool
	tally   *fsck.Tally // guarded by the cluster's lock
	checked atomic.Int64
}

// run returns nil if ctx ends first.
func (f *fsckRun) run(ctx context.Context, sets []ident.Set) *wire.FsckReport {
	leaks := f.audit(ctx)
	var g errgroup.Group
	g.SetLimit(fsckWidth)
	for _, id := range sets {
		g.Go(func() error {
			for !f.checkSet(ctx, id) && retry.Sleep(ctx, repair.PlanInterval) == nil {
			}
			return ctx.Err()
		})
	}
	if g.Wait() != nil {
		return nil
	}
	for part, more := 0, true; more; part++ {
		f.cluster.read(func() { more = f.tally.NameFiles(part) })
	}
	report := f.tally.Report()
	report.DeadCopies, report.SurplusCopies, report.UnaccountedCopies = leaks.Dead, leaks.Surplus, leaks.Unaccounted
	return report
}

// audit has every server take an inventory, and returns what those found.
func (f *fsckRun) audit(ctx context.Context) (leaks collect.Leaks) {
	c, servers := f.cluster, map[string]*wire.Replica{}
	c.read(func() {
		for d := range c.state.Disks() {
			if c.disks.Up(d.ID) {
				servers[d.Address] = c.replica(d.ID)
			}
		}
	})
	var g errgroup.Group
	g.SetLimit(fsckWidth)
	for _, disk := range servers {
		g.Go(func() error {
			return f.orders.call(ctx, disk, auditTimeout, func(ctx context.Context, server wire.BlocksClient) error {
				_, err := server.Audit(ctx, &wire.AuditRequest{})
				return err
			})
		})
	}
	_ = g.Wait() // a server that does not answer shows in the check of its blocks
	c.read(func() {
		leaks = c.collector.Leaks()
		leaks.Unaccounted += c.state.OrphanedDraftCopies()
	})
	return leaks
}

// checkSet returns false if the set moved meanwhile, which makes the answers useless.
func (f *fsckRun) checkSet(ctx context.Context, id ident.Set) (done bool) {
	c := f.cluster
	var set namespace.ReplicaSet
	var blocks []ident.Block
	var disks []*wire.Replica // the members and then the holders, with nil for those that are down
	c.read(func() {
		set, _ = c.state.Set(id)
		blocks, disks = c.state.Blocks(id), c.replicas(slices.Concat(set.Disks, c.repair.UsefulHolders(id)))
		for i, disk := range disks {
			if !c.disks.Up(ident.Disk(disk.Disk)) {
				disks[i] = nil
			}
		}
	})
	answers := f.ask(ctx, disks, ident.Convert[uint64](blocks))
	c.write(func() {
		now, _ := c.state.Set(id)
		if done = slices.Equal(now.Disks, set.Disks); !done {
			return
		}
		if f.tally.Add(blocks, answers[:len(set.Disks)], answers[len(set.Disks):]) {
			c.repair.Suspect(id)
		}
		f.checked.Add(int64(len(blocks)))
	})
	return done
}

func (f *fsckRun) ask(ctx context.Context, disks []*wire.Replica, blocks []uint64) []fsck.Answer {
	answers := make([]fsck.Answer, len(disks))
	var asking sync.WaitGroup
	for i, disk := range disks {
		if disk == nil {
			continue
		}
		asking.Go(func() {
			if missing, damaged, err := f.orders.check(ctx, disk, blocks, f.deep); err == nil {
				answers[i] = fsck.NewAnswer(ident.Convert[ident.Block](missing), ident.Convert[ident.Block](damaged))
			}
		})
	}
	asking.Wait()
	return answers
}

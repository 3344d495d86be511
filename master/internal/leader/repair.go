package leader

import (
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/internal/wake"
	"github.com/flatdfs/flatdfs/master/internal/repair"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// planRest is how many times its own duration planning waits before it runs again, since it looks at every set.
const planRest = 4

// repairLoop asks the repairer for jobs, and runs them.
func (t *Term) repairLoop() {
	var running sync.WaitGroup
	defer running.Wait()
	ticker, jobDone := time.NewTicker(repair.PlanInterval), wake.New()
	defer ticker.Stop()
	for {
		select {
		case <-t.ctx.Done():
			return
		case <-ticker.C:
		case <-jobDone:
		}
		began := time.Now()
		for _, job := range t.planRepair() {
			running.Go(func() {
				if (repairRun{t, job}).run() {
					jobDone.Send()
				}
			})
		}
		_ = retry.Sleep(t.ctx, planRest*time.Since(began))
	}
}

func (t *Term) planRepair() (jobs []*repair.Job) {
	c, ready := t.cluster, false
	var survey repair.Survey
	c.read(func() {
		if ready = t.Serving() && !c.disks.SafeMode(); ready {
			survey = c.repair.Survey()
		}
	})
	if ready {
		plan := survey.Plan()
		c.write(func() { jobs = c.repair.Start(plan) })
	}
	return jobs
}

// repairRun takes one job through its steps, and sends the orders of each.
type repairRun struct {
	term *Term
	job  *repair.Job
}

// run reports whether the set is now as it should be.
func (r repairRun) run() bool {
	t, c := r.term, r.term.cluster
	blocks, err := r.copy()
	if err == nil {
		err = r.moveAndDrop(blocks)
	}
	var lost int64
	var lostChanged bool
	c.write(func() {
		if lost, lostChanged = r.job.End(err); err != nil {
			c.collector.RequestInventories() // to find what was copied in vain
		}
	})
	switch {
	case err != nil && t.ctx.Err() == nil:
		t.cfg.Log.Info("copying a replica set failed; retrying", "set", r.job.Set, "reason", rpc.Reason(err))
	case lost > 0 && lostChanged:
		t.cfg.Log.Error("no disk that is up has a good copy of some blocks; run flatdfs fsck",
			"set", r.job.Set, "blocks", lost)
	}
	return err == nil && lost == 0
}

// copy returns the job's blocks once every target has fetched what it could.
func (r repairRun) copy() (blocks []uint64, err error) {
	t, c := r.term, r.term.cluster
	var orders []copyOrder
	err = t.committer.durably(t.ctx, func() error {
		copies, err := r.job.Begin()
		for _, o := range copies {
			orders = append(orders, copyOrder{c.replica(o.Target), c.replicas(o.Sources), o.Verify})
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	blocks = ident.Convert[uint64](r.job.Blocks)
	progress := func(reply *wire.CopyResponse) {
		c.write(func() { r.job.Copied(int64(reply.Copied), ident.Convert[ident.Block](reply.NotFound)) })
	}
	var g errgroup.Group
	for _, order := range orders {
		g.Go(func() error { return t.orders.copy(t.ctx, order, blocks, progress) })
	}
	return blocks, g.Wait()
}

func (r repairRun) moveAndDrop(blocks []uint64) error {
	t, c := r.term, r.term.cluster
	var surplus []*wire.Replica
	err := t.committer.durably(t.ctx, func() error {
		disks, err := r.job.SwitchMembers()
		if surplus = c.replicas(disks); err == nil && r.job.MadeCopies() {
			// A block whose file was removed during the job may have been copied after the order to delete it.
			c.collector.RequestInventories()
		}
		return err
	})
	for _, holder := range surplus {
		if err != nil {
			break
		}
		err = t.orders.drop(t.ctx, holder, blocks)
		c.write(func() { err = r.job.Dropped(ident.Disk(holder.Disk), err) })
	}
	return err
}

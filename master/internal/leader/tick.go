package leader

import (
	"sync"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/diskmon"
	"github.com/flatdfs/flatdfs/master/internal/events"
	"github.com/flatdfs/flatdfs/master/internal/platform"
)

// tickLoop lets time pass for the state machines, and announces what has changed.
func (t *Term) tickLoop() {
	ticker := time.NewTicker(diskmon.TickInterval)
	defer ticker.Stop()
	c, announcer := t.cluster, &announcer{cfg: t.cfg}
	for last := time.Now(); ; last = time.Now() {
		select {
		case <-t.ctx.Done():
			return
		case <-ticker.C:
		}
		var happened []platform.Event
		var outages []events.Outage
		c.write(func() {
			// While this master was cut off or frozen, the silence of disks and clients says nothing about them.
			if !t.Serving() || time.Since(last) > diskmon.DownAfter {
				c.disks.ResetSilence()
				c.sessions.restart()
				c.upgrade.ResetSilence()
				c.leases.ResetSilence()
				return
			}
			// Nor does that of a client while changes are held back: its keep-alives may be queued behind them.
			if t.room.CheckHold() != nil {
				c.sessions.restart()
				c.leases.ResetSilence()
			} else if t.committer.hasWaited(c.sessions.ttl / 4) { // or behind a stalled disk of etcd
				c.sessions.restart()
			}
			c.leases.StopWrites(t.room.CheckNewRows() != nil)
			happened, outages = c.tick()
			t.followSchedules()
			t.shrinkTrash(false)
		})
		t.committer.reap.Send() // for the trash that has expired
		t.committer.kick.Send()
		announcer.announce(happened, outages)
	}
}

// tick steps each state machine. Events are gathered before disks are forgotten, so that a disk
// that is lost is announced. Otherwise the order does not matter: the next tick sees what this one did.
func (c *cluster) tick() (happened []platform.Event, outages []events.Outage) {
	c.expireSessions()
	c.leases.Tick()
	c.repair.Tick()
	c.allocator.Tick()
	if !c.disks.SafeMode() {
		refusal, progress := c.followPlatform(), c.repair.Progress()
		needed := sync.OnceValue(c.neededBlocks) // it looks at every set, and most ticks can do without
		isNeeded := func(id ident.Disk) bool { return needed()[id] > 0 }
		happened, outages = c.events.Look(events.Work{
			PendingSets: progress.PendingSets, CopiedBlocks: progress.CopiedBlocks, AnyLost: progress.AnyLost,
			DrainRefusal: refusal, IsNeeded: isNeeded,
		})
		for _, id := range c.disks.ForgetUnneeded(isNeeded) {
			c.collector.ForgetDisk(id)
			c.allocator.ForgetDisk(id)
		}
		c.state.FreeOrphanedDrafts(func(id ident.Disk) bool { return c.disks.Report(id) != nil })
	}
	if c.upgrade.Tick() {
		happened = append(happened, events.Notice("FormatUpgraded",
			"the namespace is now in format %d, which older masters refuse", c.state.Format()))
	}
	if c.rotateKey() {
		happened = append(happened, events.Notice("KeyRotated", "a new key signs permits"))
	}
	c.disks.Tick(c.repair.InDoubt)
	c.collector.Tick()
	return happened, outages
}

package leader

import (
	"math/rand/v2"
	"sync"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/permit"
	"github.com/flatdfs/flatdfs/master/internal/allocate"
	"github.com/flatdfs/flatdfs/master/internal/collect"
	"github.com/flatdfs/flatdfs/master/internal/diskmon"
	"github.com/flatdfs/flatdfs/master/internal/drain"
	"github.com/flatdfs/flatdfs/master/internal/events"
	"github.com/flatdfs/flatdfs/master/internal/lease"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/master/internal/repair"
	"github.com/flatdfs/flatdfs/master/internal/upgrade"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// cluster is all that the leader knows: the namespace, and the state machines that look after it. They
// share one lock because they all read the namespace. A cluster has no logger and no connection, so
// its methods cannot do I/O. Except for read and write, they must be called with the lock held.
type cluster struct {
	mu        sync.RWMutex
	state     *namespace.State
	sessions  sessionTimers
	keys      *permit.Ring // the state's, ready for use
	upgrade   *upgrade.Gate
	leases    *lease.Table
	disks     *diskmon.Monitor
	repair    *repair.Repairer
	collector *collect.Collector
	allocator *allocate.Allocator
	drainer   drain.Drainer
	events    *events.Tracker
	// choresDue is when to look at the volumes' schedules next, and gaveWay when the trash last gave room up.
	choresDue, gaveWay time.Time
}

func newCluster(cfg Config, state *namespace.State, afterRestore bool) *cluster {
	c := &cluster{state: state, sessions: sessionTimers{ttl: cfg.SessionTTL, lastSeen: map[ident.Session]time.Time{}}}
	c.loadKeys()
	c.upgrade = upgrade.New(upgrade.Config{Keep: cfg.KeepFormat, Now: time.Now}, state)
	c.leases = lease.New(lease.Config{Now: time.Now, ID: rand.Uint64(), AfterRestore: afterRestore}, state)
	c.disks = diskmon.New(diskmon.Config{
		RepairAfter: cfg.RepairAfter, Platform: cfg.Platform, Now: time.Now, AfterRestore: afterRestore,
	}, state)
	c.repair = repair.New(repair.Config{Policy: cfg.Policy, Now: time.Now}, state, c.disks)
	c.collector = collect.New(collect.Config{Grace: cfg.Grace, Now: time.Now}, state, c.disks, c.repair)
	c.allocator = allocate.New(allocate.Config{
		Policy: cfg.Policy, Grace: cfg.Grace, Now: time.Now, Rand: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())),
	}, state, c.disks)
	c.drainer = drain.Drainer{Policy: cfg.Policy, Platform: cfg.Platform, State: state, Disks: c.disks}
	c.events = events.New(cfg.Policy.Replicas, state, c.disks)
	return c
}

// read runs do under the shared lock.
func (c *cluster) read(do func()) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	do()
}

// write runs do under the exclusive lock. It returns the record that must be
// durable before anyone may hear of what do changed or saw.
func (c *cluster) write(do func()) namespace.Seq {
	c.mu.Lock()
	defer c.mu.Unlock()
	do()
	return c.state.Latest()
}

// neededBlocks counts the blocks for which each disk is needed. A draining disk can go once that is 0.
func (c *cluster) neededBlocks() map[ident.Disk]int64 {
	needed := c.repair.NeededBlocks()
	c.collector.AddNeeded(needed)
	return needed
}

// followPlatform acts on what the platform intends for each disk. It returns
// why the servers that the platform is removing cannot be emptied, or nil.
func (c *cluster) followPlatform() (refusal error) {
	c.disks.FollowPlatform()
	return c.drainer.FollowPlatform()
}

// replica returns where a disk was last seen.
func (c *cluster) replica(id ident.Disk) *wire.Replica {
	d, _ := c.state.Disk(id)
	return &wire.Replica{Disk: uint64(id), Address: d.Address}
}

func (c *cluster) replicas(disks []ident.Disk) []*wire.Replica {
	out := make([]*wire.Replica, len(disks))
	for i, id := range disks {
		out[i] = c.replica(id)
	}
	return out
}

// describeSet returns nil if there is no such set.
func (c *cluster) describeSet(id ident.Set) *wire.ReplicaSet {
	set, ok := c.state.Set(id)
	if !ok {
		return nil
	}
	return &wire.ReplicaSet{Id: uint32(id), Replicas: c.replicas(set.Disks)}
}

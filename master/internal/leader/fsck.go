package leader

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	fsckSets     = 4 // at once
	auditTimeout = 10 * time.Minute
	// These bound a report, and the memory it takes to make one.
	maxFsckFiles     = 10_000
	maxFsckPathBytes = 2 << 20
	maxFsckBlocks    = 1 << 20
)

// How bad a block is, for FindFiles.
const (
	underReplicated = 1 + iota
	unavailable
	lost
)

var fileStates = [...]wire.FsckFile_State{
	underReplicated: wire.FsckFile_STATE_UNDER_REPLICATED, unavailable: wire.FsckFile_STATE_UNAVAILABLE, lost: wire.FsckFile_STATE_LOST,
}

type fsck struct {
	*Term
	deep    bool
	checked atomic.Int64

	results sync.Mutex
	report  wire.FsckReport
	bad     map[ident.Block]int
}

// Fsck asks every disk for every block that it should have. What it finds, the mender then repairs.
func (t *Term) Fsck(r *wire.FsckRequest, stream wire.Master_FsckServer) error {
	ctx, cancel := context.WithCancel(stream.Context())
	defer cancel()
	defer context.AfterFunc(t.ctx, cancel)()
	var total int64
	var sets []ident.Set
	err := t.durably(ctx, func() error {
		if t.mustering() {
			return errMustering
		}
		if t.mender.retryNow(); r.CollectUnaccounted {
			t.state.CollectUnaccounted()
		}
		for set := range t.state.Sets() {
			sets, total = append(sets, set.ID), total+t.state.Usage(set.ID).Blocks
		}
		return nil
	})
	if err != nil {
		return err
	}
	f := &fsck{Term: t, deep: r.Deep, bad: map[ident.Block]int{}}
	done := make(chan error, 1)
	go func() { done <- f.run(ctx, sets) }()
	for tick := time.Tick(time.Second / 2); ; {
		reply := &wire.FsckResponse{TotalBlocks: total}
		select {
		case err := <-done:
			if err != nil || !t.Serving() {
				return ErrNotLeader
			}
			reply.Report = &f.report
		case <-tick:
		}
		reply.CheckedBlocks = f.checked.Load()
		if err := stream.Send(reply); err != nil || reply.Report != nil {
			return err
		}
	}
}

func (f *fsck) run(ctx context.Context, sets []ident.Set) error {
	f.audit(ctx)
	var g errgroup.Group
	g.SetLimit(fsckSets)
	for _, id := range sets {
		g.Go(func() error {
			for !f.checkSet(ctx, id) && retry.Sleep(ctx, mendInterval) == nil {
			}
			return ctx.Err()
		})
	}
	if err := g.Wait(); err != nil {
		return err
	}
	f.nameFiles()
	return nil
}

// audit has every server take an inventory, which shows the leaks.
func (f *fsck) audit(ctx context.Context) {
	servers := map[string]*wire.Replica{}
	f.mu.RLock()
	for d := range f.state.Disks() {
		if f.disks[d.ID].up() {
			servers[d.Address] = f.replica(d.ID)
		}
	}
	f.mu.RUnlock()
	var g errgroup.Group
	g.SetLimit(fsckSets)
	for _, disk := range servers {
		g.Go(func() error {
			return f.ask(ctx, disk, auditTimeout, func(ctx context.Context, server wire.BlocksClient) error {
				_, err := server.Audit(ctx, &wire.AuditRequest{})
				return err
			})
		})
	}
	_ = g.Wait() // a server that does not answer shows in the check of its blocks
	f.mu.RLock()
	defer f.mu.RUnlock()
	f.report.UnaccountedCopies = f.state.KeptCopies()
	for _, live := range f.disks {
		if live.up() && live.counted != nil {
			f.report.DeadCopies += live.counted.dead
			f.report.SurplusCopies += live.counted.surplus
			f.report.UnaccountedCopies += live.counted.unaccounted
		}
	}
}

// findings is what one disk says of a set's blocks.
type findings struct {
	answered         bool
	missing, damaged []uint64
}

// checkSet returns false if the set moved meanwhile, which makes the answers useless.
func (f *fsck) checkSet(ctx context.Context, id ident.Set) bool {
	f.mu.RLock()
	set, _ := f.state.Set(id)
	blocks, disks := ident.Convert[uint64](f.state.Blocks(id)), slices.Concat(set.Disks, f.usefulHolders(id))
	replicas := make([]*wire.Replica, len(disks))
	for i, disk := range disks {
		if f.disks[disk].up() {
			replicas[i] = f.replica(disk)
		}
	}
	f.mu.RUnlock()

	found := make([]findings, len(disks))
	var asking sync.WaitGroup
	for i, replica := range replicas {
		if replica != nil {
			asking.Go(func() { found[i] = f.checkDisk(ctx, replica, blocks) })
		}
	}
	asking.Wait()

	f.mu.Lock()
	defer f.mu.Unlock()
	if now, _ := f.state.Set(id); !slices.Equal(now.Disks, set.Disks) {
		return false
	}
	f.tally(id, blocks, found[:len(set.Disks)], found[len(set.Disks):])
	f.checked.Add(int64(len(blocks)))
	return true
}

func (f *fsck) checkDisk(ctx context.Context, disk *wire.Replica, blocks []uint64) (found findings) {
	err := f.inSteps(ctx, disk, blocks, func(ctx context.Context, server wire.BlocksClient, blocks []uint64) (uint32, error) {
		reply, err := server.Check(ctx, &wire.CheckRequest{Disk: disk.Disk, Blocks: blocks, Deep: f.deep})
		found.missing, found.damaged = append(found.missing, reply.GetMissing()...), append(found.damaged, reply.GetDamaged()...)
		return reply.GetDone(), err
	})
	if err != nil {
		return findings{}
	}
	slices.Sort(found.missing)
	slices.Sort(found.damaged)
	found.answered = true
	return found
}

func contains(sorted []uint64, block uint64) bool {
	_, found := slices.BinarySearch(sorted, block)
	return found
}

func (d findings) has(block uint64) bool {
	return d.answered && !contains(d.missing, block) && !contains(d.damaged, block)
}

func (f *fsck) tally(id ident.Set, blocks []uint64, members, holders []findings) {
	complete := func(d findings) bool { return d.answered && len(d.missing)+len(d.damaged) == 0 }
	if len(members) >= f.cfg.Policy.Replicas && !slices.ContainsFunc(members, func(d findings) bool { return !complete(d) }) {
		return
	}
	f.results.Lock()
	defer f.results.Unlock()
	silent := slices.ContainsFunc(slices.Concat(members, holders), func(d findings) bool { return !d.answered })
	for _, block := range blocks {
		if _, live := f.state.SetOf(ident.Block(block)); !live {
			continue
		}
		copies := 0
		for _, d := range members {
			switch {
			case d.has(block):
				copies++
				continue
			case !d.answered:
				continue
			case contains(d.missing, block):
				f.report.MissingCopies++
			default:
				f.report.DamagedCopies++
			}
			f.mender.suspect(id)
		}
		state := lost
		switch {
		case copies >= f.cfg.Policy.Replicas:
			continue
		case copies > 0 || slices.ContainsFunc(holders, func(d findings) bool { return d.has(block) }):
			state, f.report.UnderReplicatedBlocks = underReplicated, f.report.UnderReplicatedBlocks+1
		case silent:
			state, f.report.UnavailableBlocks = unavailable, f.report.UnavailableBlocks+1
		default:
			f.report.LostBlocks++
		}
		// Many blocks that only lack a copy must not crowd out the few that are worse off.
		if len(f.bad) < maxFsckBlocks*state {
			f.bad[ident.Block(block)] = state
		} else {
			f.report.MoreFiles = true
		}
	}
}

func (f *fsck) nameFiles() {
	var byState [lost + 1][]*wire.FsckFile
	for part, more := 0, len(f.bad) > 0; more; part++ {
		f.mu.RLock()
		more = f.state.FindFiles(part, func(block ident.Block) int { return f.bad[block] }, func(path string, state int) {
			if len(byState[state]) <= maxFsckFiles {
				byState[state] = append(byState[state], &wire.FsckFile{Path: []byte(path), State: fileStates[state]})
			}
		})
		f.mu.RUnlock()
	}
	size := 0
	for _, file := range slices.Concat(byState[lost], byState[unavailable], byState[underReplicated]) {
		if size += len(file.Path); size > maxFsckPathBytes || len(f.report.Files) == maxFsckFiles {
			f.report.MoreFiles = true
			break
		}
		f.report.Files = append(f.report.Files, file)
	}
	slices.SortFunc(f.report.Files, func(a, b *wire.FsckFile) int {
		return cmp.Or(cmp.Compare(a.State, b.State), slices.Compare(a.Path, b.Path))
	})
}

package flatlfs

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"
)

var (
	simSeed  = flag.Uint64("sim.seed", 1, "first seed of the simulation")
	simCuts  = flag.Int("sim.cuts", 3000, "how many power cuts to simulate, at least")
	simFails = flag.Uint64("sim.failures", 1, "for how many seeds each I/O is failed in turn")
)

type promise int

const (
	unsure  promise = iota // a write or delete has begun and was not acknowledged
	present                // a write was acknowledged
	absent                 // a delete was acknowledged
)

type expectation struct {
	promise
	length int
}

// sim runs a seeded mix of calls, and knows what the disk has promised.
type sim struct {
	t    *testing.T
	seed uint64
	rand *rand.Rand
	dev  *simDevice
	disk *Disk
	next BlockID
	// faulty allows calls to fail.
	faulty bool
	// tiny makes most blocks so small that the table overflows.
	tiny bool
	// seen counts rare events, for the log.
	seen struct{ upgrades, shrunk int }

	mu     sync.Mutex
	blocks map[BlockID]expectation

	cutRand *rand.Rand // these are guarded by the device's lock
	cuts    int
}

func newSim(t *testing.T, seed uint64) *sim {
	s := &sim{
		t: t, seed: seed, rand: rand.New(rand.NewPCG(seed, 1)), cutRand: rand.New(rand.NewPCG(seed, 2)),
		dev: newSimDevice(MinDeviceSize), blocks: map[BlockID]expectation{},
	}
	switch seed % 3 { // every third disk starts blank
	case 1:
		s.dev = formatted(t, MinDeviceSize, func(g *geometry) { g.version = 1 })
	case 2:
		s.dev, s.tiny = formatted(t, 10<<20, withSmallTable), true
	}
	return s
}

func (s *sim) errorf(format string, args ...any) {
	if !s.t.Failed() {
		s.t.Errorf("-sim.seed %d: %s", s.seed, fmt.Sprintf(format, args...))
	}
}

func (s *sim) check(err error) {
	if err != nil && !s.faulty && !errors.Is(err, ErrNoSpace) {
		s.errorf("%v", err)
	}
}

func (s *sim) expect(id BlockID, p promise, length int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.blocks[id] = expectation{p, length}
}

func (s *sim) expectAll(ids []BlockID, p promise, length int) {
	for _, id := range ids {
		s.expect(id, p, length)
	}
}

func (s *sim) expectations() map[BlockID]expectation {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.blocks)
}

// cutAtEveryIO simulates a power cut after each change to dev, and checks the recovery. Now and then it also
// cuts the power during that recovery.
func (s *sim) cutAtEveryIO(dev *simDevice, depth int) {
	dev.after = func() {
		if s.t.Failed() {
			return
		}
		s.cuts++
		crashed := simDeviceOf(dev.cut(s.cutRand))
		if depth < 2 && s.cutRand.IntN(20) == 0 {
			s.cutAtEveryIO(crashed, depth+1)
		}
		d, err := load(&medium{Device: crashed}, ErrBlank)
		if err != nil {
			s.errorf("after a power cut: %v", err)
			return
		}
		s.verify(d)
	}
}

func (s *sim) verify(d *Disk) {
	if r := d.Recovery(); r.LostPages > 0 || r.LostLog {
		s.errorf("a power cut was taken for damage: %+v", r)
	}
	expected, size := s.expectations(), 2*slotSize*len(d.checkpointer.last.overflow)
	for id := range d.Blocks() {
		want, known := expected[id]
		u, err := d.ReadUnits(id, 0, MaxBlockSize)
		switch {
		case !known || want.promise == absent:
			s.errorf("deleted block %d is back", id)
		case err != nil && s.faulty:
		case err != nil || !bytes.Equal(u.Data, contentOf(id, want.length)):
			s.errorf("block %d is damaged: %v", id, err)
		}
		u.Release()
		delete(expected, id)
		size += int(d.Footprint(want.length))
	}
	for id, want := range expected {
		if want.promise == present {
			s.errorf("acknowledged block %d is lost", id)
		}
	}
	if used := d.Stats().UsedBytes; used != int64(size) {
		s.errorf("%d bytes are in use, and the blocks and the table have %d", used, size)
	}
}

func (s *sim) open() bool {
	var err error
	if s.disk, err = Open(s.dev); err != nil {
		s.check(err)
		return false
	}
	for id, e := range s.expectations() { // what recovery has decided must hold from now on
		if _, ok := s.disk.Size(id); e.promise == unsure && ok {
			s.expect(id, present, e.length)
		} else if !ok && e.promise != present {
			s.mu.Lock()
			delete(s.blocks, id)
			s.mu.Unlock()
		}
	}
	return true
}

func (s *sim) length() int {
	if s.tiny && s.rand.IntN(20) > 0 {
		return s.rand.IntN(400)
	}
	switch s.rand.IntN(60) {
	case 0:
		return MaxBlockSize
	case 1, 2:
		return s.rand.IntN(MaxBlockSize)
	case 3, 4, 5, 6, 7, 8:
		return s.rand.IntN(3 * UnitSize)
	default:
		return s.rand.IntN(3 * pageSize)
	}
}

// traffic runs some writes and deletes at once.
func (s *sim) traffic(calls *sync.WaitGroup, writes int) {
	expected := s.expectations()
	share := []float64{0, 0.02, 0.3, 1}[s.rand.IntN(4)]
	if stats := s.disk.Stats(); stats.UsedBytes < stats.CapacityBytes/3 && stats.Blocks < 400 && s.rand.IntN(8) > 0 {
		share /= 20
	}
	var doomed []BlockID
	for _, id := range slices.Sorted(maps.Keys(expected)) {
		if e := expected[id]; e.promise == present && s.rand.Float64() < share {
			doomed = append(doomed, id)
			s.expect(id, unsure, e.length)
		}
	}
	calls.Go(func() {
		err := s.disk.Delete(doomed...)
		s.check(err)
		for _, id := range doomed {
			if err == nil {
				s.expect(id, absent, 0)
			}
		}
	})
	blocks := make([]Block, writes)
	for i := range blocks {
		s.next++
		blocks[i] = Block{ID: s.next, Data: contentOf(s.next, s.length())}
		s.expect(s.next, unsure, len(blocks[i].Data))
	}
	calls.Add(writes)
	calls.Go(func() {
		for _, b := range blocks {
			s.disk.WriteAsync(b, func(err error) {
				defer calls.Done()
				if s.check(err); err == nil {
					s.expect(b.ID, present, len(b.Data))
				}
			})
		}
	})
}

// writeDuringFlush writes a large block just before the next flush, when a batch is planned but not yet
// durable. Random timing rarely hits that moment.
func (s *sim) writeDuringFlush(calls *sync.WaitGroup) (finish func()) {
	s.next++
	id, d, dev := s.next, s.disk, s.dev
	var write sync.WaitGroup
	write.Add(1)
	dev.beforeFlush.Store(new(func() {
		s.expect(id, unsure, MaxBlockSize)
		go func() {
			defer write.Done()
			if d.Write(id, contentOf(id, MaxBlockSize)) == nil {
				s.expect(id, present, MaxBlockSize)
			}
		}()
		time.Sleep(5 * time.Millisecond)
	}))
	return func() {
		if calls.Wait(); dev.beforeFlush.Swap(nil) == nil {
			write.Wait()
		}
	}
}

// step runs traffic beside one of the background jobs.
func (s *sim) step() {
	var calls sync.WaitGroup
	defer calls.Wait()
	if s.rand.IntN(4) == 0 {
		defer s.writeDuringFlush(&calls)()
	}
	s.traffic(&calls, []int{0, 1, 1, 1, 3, 10, 30, 170}[s.rand.IntN(8)])
	switch d := s.disk; s.rand.IntN(20) {
	case 0, 1:
		s.check(d.checkpoint())
	case 2, 3, 4:
		d.compactor.mu.Lock()
		defer d.compactor.mu.Unlock()
		d.compact(urgentBytes, 1, new(int64))
	case 5, 6:
		d.discardSome()
	case 7:
		if size, _ := s.dev.Size(); size < 2*MinDeviceSize {
			s.dev.enlarge(int64(s.rand.IntN(700)) * pageSize)
		}
	case 8:
		s.check(d.grow())
	case 9:
		if d.Format() < FormatVersion && s.rand.IntN(3) == 0 {
			s.seen.upgrades++
			s.check(d.Upgrade())
		}
	case 10, 11, 12, 13, 14:
		if d.shrinkTable() {
			s.seen.shrunk++
		}
	}
}

// restart ends the disk cleanly, by killing its process, or by cutting the power.
func (s *sim) restart() bool {
	old, how := s.dev, s.rand.IntN(3)
	if how == 0 {
		s.check(s.disk.Close())
		return s.open()
	}
	var calls sync.WaitGroup
	var promised map[BlockID]expectation
	changes := s.rand.IntN(4)
	end := func() {
		if s.dev = simDeviceOf(old.cut(s.cutRand)); how == 1 {
			s.dev.durable, s.dev.visible = slices.Clone(old.durable), slices.Clone(old.visible)
			s.dev.pending = slices.Clone(old.pending)
		}
		promised, old.after = s.expectations(), nil
	}
	s.traffic(&calls, 5)
	old.with(func() {
		old.after = func() {
			if changes--; changes < 0 {
				end()
			}
		}
	})
	calls.Wait()
	old.with(func() {
		if promised == nil {
			end()
		}
	})
	s.check(s.disk.Close())
	s.blocks = promised
	s.cutAtEveryIO(s.dev, 0)
	return s.open()
}

func TestPowerCutsLoseNothing(t *testing.T) {
	t.Parallel()
	want := *simCuts
	if testing.Short() {
		want /= 10
	}
	cuts, upgrades, shrunk, seed := 0, 0, 0, *simSeed
	for ; (cuts < want || seed < *simSeed+3) && !t.Failed(); seed++ {
		s := newSim(t, seed)
		s.cutAtEveryIO(s.dev, 0)
		ok := s.open()
		for i := 0; ok && i < min(150, want/24) && !t.Failed(); i++ {
			if s.step(); s.rand.IntN(40) == 0 {
				ok = s.restart()
			}
		}
		if ok {
			s.check(s.disk.Close())
		}
		cuts, upgrades, shrunk = cuts+s.cuts, upgrades+s.seen.upgrades, shrunk+s.seen.shrunk
	}
	t.Logf("%d power cuts over %d seeds, with %d upgrades; the table shrank %d times",
		cuts, seed-*simSeed, upgrades, shrunk)
}

// Whichever I/O fails, everything that was acknowledged survives, even if a power cut follows.
func TestEachIOFailsInTurn(t *testing.T) {
	t.Parallel()
	runs := 0
	for seed := *simSeed; seed < *simSeed+*simFails; seed++ {
		for n, reached := 0, true; reached && !t.Failed(); n++ {
			if testing.Short() {
				n += 10
			}
			s, left := newSim(t, seed), n
			s.faulty, reached = true, false
			s.dev.fault = func(kind ioKind, _ pageNo, _ int) error {
				if left--; left != -1 {
					return nil
				}
				if reached = true; kind == ioWrite && n%2 == 0 {
					return syscall.ENOSPC
				}
				return syscall.EIO
			}
			for range 2 {
				if s.open() {
					for range 12 {
						s.step()
					}
					_ = s.disk.Close()
				}
			}
			s.faulty, runs = false, runs+1
			if d, err := load(&medium{Device: simDeviceOf(s.dev.cut(s.cutRand))}, ErrBlank); err != nil {
				s.errorf("after I/O %d failed: %v", n, err)
			} else {
				s.verify(d)
			}
		}
	}
	t.Logf("%d I/Os failed in turn", runs)
}

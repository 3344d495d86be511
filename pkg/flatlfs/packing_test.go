package flatlfs

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// formatted returns a device with the superblocks of a new disk, whose geometry change has adjusted.
func formatted(t testing.TB, size int64, change func(*geometry)) *simDevice {
	dev, sb := newSimDevice(size), superblock{disk: 1, sequence: 1, geometry: planGeometry(size)}
	change(&sb.geometry)
	must(t, writeSuperblocks(&medium{Device: dev}, sb))
	return dev
}

// withSmallTable makes the table overflow at the 170th block.
func withSmallTable(g *geometry) { g.headPages = 1 }

// together writes blocks that wait for the device at once, and so make few batches.
func (b blocks) together(t testing.TB, d *Disk) {
	t.Helper()
	var g opGroup
	for ids := range slices.Chunk(b.ids(), maxBatchOps) {
		d.committer.paused(func() {
			for _, id := range ids {
				d.WriteAsync(Block{ID: id, Data: contentOf(id, b[id])}, g.add())
			}
		})
		must(t, g.wait())
	}
}

func (b blocks) remove(t testing.TB, d *Disk, doomed func(BlockID) bool) {
	t.Helper()
	ids := slices.DeleteFunc(b.ids(), func(id BlockID) bool { return !doomed(id) })
	must(t, d.Delete(ids...))
	for _, id := range ids {
		delete(b, id)
	}
}

// betweenRounds returns the figures while compaction has no block in two places.
func betweenRounds(d *Disk) Stats {
	d.compactor.mu.Lock()
	defer d.compactor.mu.Unlock()
	return d.Stats()
}

func overflowOf(d *Disk) []slotPair { return d.checkpointer.superblock().overflow }

func TestAnEntryHoldsEveryPlace(t *testing.T) {
	g := planGeometry(MaxDeviceSize)
	rapid.Check(t, func(t *rapid.T) {
		length := rapid.IntRange(0, MaxBlockSize).Draw(t, "length")
		first, last := g.slotsStart().offset(), g.slotsEnd().offset()-slotSize
		start := address(rapid.Int64Range(first, last).Draw(t, "start"))
		if rapid.Bool().Draw(t, "from the end") {
			start = address(first+last) - start
		}
		start = start.roundUp(leastAlignment(length))
		e, stored := newEntry(7, start, length, 9), make([]byte, entrySize)
		e.encode(stored)
		if again, ok := decodeEntry(stored, g); !ok || again != e || e.start() != start || e.length() != length {
			t.Fatalf("%d bytes at %d became %d at %d", length, start, again.length(), again.start())
		}
	})
}

func TestABatchSharesPagesAndNoPageIsWrittenTwice(t *testing.T) {
	t.Parallel()
	dev, want := newSimDevice(64<<20), blocks{}
	d := open(t, dev)
	written, reads := map[pageNo]bool{}, 0
	dev.with(func() {
		dev.fault = func(kind ioKind, first pageNo, pages int) error {
			if first < d.geometry.slotsStart() || first >= d.geometry.slotsEnd() {
				return nil
			}
			if kind == ioRead {
				reads++
			}
			for at := first; kind == ioWrite && at < first+pageNo(pages); at++ {
				if written[at] {
					t.Errorf("page %d is written again", at)
				}
				written[at] = true
			}
			return nil
		}
	})
	for round := range BlockID(10) {
		batch := sameSize(1000*round, 256, 200)
		batch[1000*round+100] = pageSize
		batch.together(t, d)
		for id, length := range batch {
			want[id] = length
		}
	}
	want.exactlyIn(t, d)
	dev.with(func() {
		if most := 10 * (1 + pagesFor(255*200)); len(written) > most || reads != len(want) {
			t.Errorf("%d pages written, of %d at most; %d reads for %d blocks", len(written), most, reads, len(want))
		}
	})
	if at := d.lookup(100).start(); at%pageSize != 0 {
		t.Errorf("a block of one page starts at %d", at)
	}
}

func TestCompactionPacksBlocksThatWereWrittenAlone(t *testing.T) {
	t.Parallel()
	d, want := open(t, newSimDevice(MinDeviceSize)), sameSize(1, 4000, 200) // twice as many as it has pages
	for _, id := range want.ids() {
		must(t, d.Write(id, contentOf(id, 200)))
	}
	want.exactlyIn(t, d)
}

func TestTheTableGrowsUntilTheSpaceRunsOutAndShrinksAgain(t *testing.T) {
	t.Parallel()
	dev, want := newSimDevice(24<<20), blocks{}
	d := open(t, dev)
	fill(t, d, want, 1, 150)
	if s := d.Stats(); s.CapacityBytes-s.UsedBytes > 5*slotSize || len(overflowOf(d)) < 2 {
		t.Fatalf("it is full with %d pairs and %+v", len(overflowOf(d)), s)
	}
	pairs, g := overflowOf(d), d.geometry
	must(t, d.Close())

	// Any one page of the last pair leads to the others.
	last, img := pairs[len(pairs)-1], dev.flushed()
	lost := img.zeroed(g.slotStart(last[head]), g.slotStart(last[head]+1))
	d = open(t, simDeviceOf(lost.damaged(g.slotStart(last[tail]))))
	if missing := int64(len(want)) - d.Stats().Blocks; missing > entriesPerPage || d.Recovery().LostPages > 1 {
		t.Errorf("%d blocks are missing: %+v", missing, d.Recovery())
	}
	broken := simDeviceOf(lost.zeroed(g.slotStart(last[tail]), g.slotStart(last[tail]+1)))
	_, err := Open(broken)
	if !errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), "replace it") || broken.counts[ioWrite] > 0 {
		t.Errorf("without a whole pair: %v", err)
	}

	// The survivors are all over the table, and a walk must meet each once although their entries move.
	d = open(t, dev)
	want.remove(t, d, func(id BlockID) bool { return id%100 != 0 })
	var seen []BlockID
	for id := range d.Blocks() {
		seen = append(seen, id)
		d.shrinkTable()
	}
	slices.Sort(seen)
	if s := betweenRounds(d); !slices.Equal(seen, want.ids()) || s.UsedBytes != 150*s.Blocks {
		t.Errorf("the walk met %d of %d blocks; %+v", len(seen), len(want), s)
	}
	fill(t, d, want, 1<<32, MaxBlockSize)
	if s := d.Stats(); s.CapacityBytes-s.UsedBytes > 3*slotSize {
		t.Errorf("large blocks do not get the space: %+v", s)
	}
	must(t, d.Close())
	want.exactlyIn(t, open(t, dev))
}

// A delete right after the table has shrunk must hold, and no echo may overwrite an entry that has moved.
func TestPowerCutsWhileTheTableGrowsAndShrinks(t *testing.T) {
	t.Parallel()
	for seed := range uint64(4) {
		s := newSim(t, 3*seed+2)
		s.cutAtEveryIO(s.dev, 0)
		if !s.open() {
			return
		}
		d, all := s.disk, sameSize(1, 200, 100)
		remove := func(from, to BlockID) {
			ids := sameSize(from, to-from, 0).ids()
			s.expectAll(ids, unsure, 100)
			must(t, d.Delete(ids...))
			s.expectAll(ids, absent, 0)
		}
		s.expectAll(all.ids(), unsure, 100)
		all.together(t, d)
		s.expectAll(all.ids(), present, 100)
		remove(1, 150)
		if d.shrinkTable(); len(overflowOf(d)) > 0 {
			t.Fatal("the table has not shrunk")
		}
		remove(195, 196)
		remove(196, 197)
		must(t, d.Close())
	}
}

func TestAnOldDiskKeepsItsFormatUntilItIsUpgraded(t *testing.T) {
	t.Parallel()
	dev, want := formatted(t, 16<<20, func(g *geometry) { g.version = 1 }), sameSize(1, 1500, 200)
	d := open(t, dev)
	want.together(t, d)
	must(t, d.Close())
	// Format 1 has no entry that starts inside a page, so decoding it checks that there is none.
	r, err := Check(t.Context(), dev, nil)
	if err != nil || r.FormatVersion != 1 || r.Recovery != (Recovery{}) || r.Stats.UsedBytes != 1500*pageSize {
		t.Fatalf("%+v, %v", r, err)
	}

	d = open(t, dev)
	must(t, d.Upgrade())
	if r, err = Inspect(simDeviceOf(dev.flushed())); err != nil || r.FormatVersion != 2 || d.Format() != 2 {
		t.Fatalf("after the upgrade: %+v, %v", r, err)
	}
	eventually(t, "the blocks to be packed", func() bool { return d.Stats().GapBytes < 2*slotSize })
	if used := betweenRounds(d).UsedBytes; used != 1500*200 {
		t.Errorf("%d bytes are in use", used)
	}
	must(t, d.Close())
	want.exactlyIn(t, open(t, dev))
}

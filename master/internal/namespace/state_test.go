package namespace

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"unsafe"

	"pgregory.net/rapid"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

const testTime = Time(1_800_000_000e9)

// driver is a leader with one client.
type driver struct {
	*State
	session  ident.Session
	sequence Sequence
	set      ident.Set
	block    ident.Block
	// staysSmall keeps random changes from making hundreds of files at once.
	staysSmall bool
}

func newDriver() *driver {
	d := &driver{State: New()}
	d.FinishLoading(0)
	d.BeginIDRange(testTime, 1)
	d.PutDisk(Disk{ID: 1, Address: "a:1"})
	d.set = d.AddSet([]ident.Disk{1})
	d.connect()
	return d
}

func (d *driver) connect() {
	d.session, _ = d.OpenSession(Owner{UID: 7}, 0)
	d.sequence = 0
	o, _ := d.call(func(c Change) (Outcome, error) { return c.OpenGrant([]ident.Set{d.set}) })
	d.block = o.Grant
}

func (d *driver) call(do func(Change) (Outcome, error)) (Outcome, error) {
	return d.callWith(Call{}, do)
}

func (d *driver) callWith(call Call, do func(Change) (Outcome, error)) (Outcome, error) {
	d.sequence++
	call.Session, call.Sequence, call.Floor = d.session, d.sequence, d.sequence/4*4
	return d.Once(call, testTime+Time(d.sequence), do)
}

func (d *driver) do(do func(Change) error) error {
	_, err := d.call(func(c Change) (Outcome, error) { return Outcome{}, do(c) })
	return err
}

func (d *driver) extent(i layout.Index) Extent {
	d.block++
	return Extent{i, ident.BlockRef{Block: d.block - 1, Set: d.set, Length: 100}}
}

func (d *driver) write(path string, extents ...Extent) (Outcome, error) {
	return d.call(func(c Change) (Outcome, error) {
		contents := Contents{Size: 100, Layout: layout.ForSize(100), Extents: extents}
		return c.Replace(Replace{Path: path, Contents: contents})
	})
}

func roundTrip(t *rapid.T, r *Record) *Record {
	decoded, err := Decode(r.Encode())
	if err != nil {
		t.Fatal(err)
	}
	return decoded
}

// A standby, and a master that loads pages written at any mix of times, must
// equal the leader. Exactly the blocks that lost their file must be freed, and no snapshot may ever change.
func TestStandbyAndCheckpointEqualTheLeader(t *testing.T) {
	defer func(a, b, c int) { cloneRows, wholeExtents, trashSteps = a, b, c }(cloneRows, wholeExtents, trashSteps)
	cloneRows, wholeExtents, trashSteps = 3, 1, 3
	rapid.Check(t, func(t *rapid.T) {
		r := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		d, standby := newDriver(), New()
		standby.FinishLoading(0)
		var (
			log                 []*Record
			pages               = map[PageKey]*Record{}
			round               []PageKey
			roundAt, checkpoint Seq
			named               = map[ident.Block]bool{}
		)
		snapshots, often := &snapshotModel{t, d, r, map[ident.Inode]fullCopy{}}, r.IntN(4)
		d.staysSmall = often > 0
		for range 30 {
			for range 1 + r.IntN(30) {
				if d.randomChange(r); d.format >= format2 && r.IntN(8) < often {
					snapshots.step()
				}
			}
			if r.IntN(4) == 0 {
				snapshots.check()
			}
			if r.IntN(4) == 0 && d.format == format1 {
				d.Upgrade(testTime)
			}
			checkDerived(t, d.State)
			record, dead := d.Cut()
			log = append(log, roundTrip(t, record))
			standby.Apply(Seq(len(log)), log[len(log)-1])
			named = checkFreed(t, d.State, named, dead)

			if roundAt == 0 {
				round, roundAt = d.DirtyPages(), d.Latest()
				slices.SortFunc(round, func(a, b PageKey) int { return strings.Compare(a.String(), b.String()) })
			}
			for n := r.IntN(8); n > 0 && len(round) > 0; n, round = n-1, round[1:] {
				delete(pages, round[0])
				if page := d.TakePage(round[0]); page != nil {
					pages[round[0]] = roundTrip(t, page)
				}
			}
			if len(round) == 0 {
				checkpoint, roundAt = roundAt, 0
				standby.Checkpointed(checkpoint)
			}
			if r.IntN(6) > 0 {
				continue
			}
			loaded := New()
			for _, page := range pages {
				loaded.ApplyPage(page)
			}
			for seq := checkpoint + 1; int(seq) <= len(log); seq++ {
				loaded.Apply(seq, roundTrip(t, log[seq-1]))
			}
			loaded.FinishLoading(Seq(len(log)))
			if want := dump(d.State); dump(loaded) != want || dump(standby) != want {
				t.Fatalf("leader:\n%s\nloaded:\n%s\nstandby:\n%s", want, dump(loaded), dump(standby))
			}
			// The standby or the freshly loaded master takes over, in the middle of a checkpoint.
			if d.State, roundAt = loaded, 0; r.IntN(2) == 0 {
				d.State, standby = standby, loaded
			}
		}
		snapshots.check()
		snapshots.finish()
	})
}

func checkFreed(t *rapid.T, s *State, before map[ident.Block]bool, dead []ident.BlockRef) map[ident.Block]bool {
	now := map[ident.Block]bool{}
	for at := range s.inodes.all() {
		for e := range s.extents.from(at, 0) {
			if e.BlockRef == wasHole {
				continue
			}
			if now[e.Block] && s.format == format1 || !s.extents.live.has(e.Block) {
				t.Fatalf("block %d has two owners, or is not live", e.Block)
			}
			now[e.Block] = true
		}
	}
	for _, ref := range dead {
		if now[ref.Block] {
			t.Fatalf("block %d was freed while a file names it", ref.Block)
		}
		delete(before, ref.Block)
	}
	for block := range before {
		if !now[block] {
			t.Fatalf("block %d leaked", block)
		}
	}
	return now
}

func TestDirectoryAgreesWithSortedNames(t *testing.T) {
	r, d, model := rand.New(rand.NewPCG(1, 1)), newDriver(), map[string]bool{}
	for step := range 40_000 {
		name := fmt.Sprint(r.IntN(5000))
		if growing := step < 15_000; r.IntN(20) > 0 == growing {
			_, _ = d.write(name)
			model[name] = true
		} else if err := d.do(func(c Change) error { return c.Remove(name, RemoveOne) }); (err == nil) != model[name] {
			t.Fatalf("removing %s: %v", name, err)
		} else {
			delete(model, name)
		}
		if step%1000 != 0 {
			continue
		}
		var got []string
		for at := range d.names.childrenAfter(rootSlot, name) {
			got = append(got, string(d.inodes.name(at)))
		}
		want := slices.DeleteFunc(slices.Sorted(maps.Keys(model)), func(n string) bool { return n <= name })
		if !slices.Equal(got, want) {
			t.Fatalf("step %d: got %d names after %s, want %d", step, len(got), name, len(want))
		}
	}
}

func TestHugeTreesChangeInSmallRecords(t *testing.T) {
	d := newDriver()
	for i := range 50_000 {
		_, _ = d.write(fmt.Sprint("big/", i))
	}
	d.Cut()
	err := errors.Join(
		d.do(func(c Change) error { return c.Rename("big", "moved", RenameReplace) }),
		d.do(func(c Change) error { return c.Remove("moved", RemoveTree) }))
	if r, _ := d.Cut(); err != nil || r.Rows() > 8 {
		t.Fatalf("%d rows, error %v", r.Rows(), err)
	}
	for more := true; more; {
		more = d.Reap(1000)
		if r, _ := d.Cut(); r.Rows() > 1000 {
			t.Fatalf("a step of %d rows", r.Rows())
		}
	}
	if d.Counts() != (Counts{}) {
		t.Errorf("left over: %+v", d.Counts())
	}
}

func TestARepeatedCallTakesEffectOnce(t *testing.T) {
	d, runs := newDriver(), 0
	run := func(sequence, floor Sequence, result error) error {
		call := Call{Session: d.session, Sequence: sequence, Floor: floor}
		_, err := d.Once(call, testTime, func(Change) (Outcome, error) {
			runs++
			return Outcome{}, result
		})
		return err
	}
	if errors.Join(run(10, 10, nil), run(10, 10, fserr.ErrConflict)) != nil || runs != 1 {
		t.Errorf("a success ran %d times", runs)
	}
	if _ = run(11, 10, fserr.ErrConflict); !errors.Is(run(11, 10, nil), fserr.ErrConflict) || runs != 2 {
		t.Error("a refused call ran again")
	}
	if _ = run(12, 12, nil); run(10, 10, nil) == nil || runs != 3 {
		t.Error("a call below the floor ran again")
	}
	if d.CloseSession(d.session); !errors.Is(run(13, 13, nil), fserr.ErrSessionExpired) {
		t.Error("a closed session ran a call")
	}
}

func TestOnlyAccountedUnnamedBlocksOfClosedGrantsAreDead(t *testing.T) {
	d := newDriver()
	grant := d.block
	named, abandoned := d.extent(0), d.extent(0)
	if _, err := d.write("f", named); err != nil {
		t.Fatal(err)
	}
	if _, err := d.write("g", named); !errors.Is(err, fserr.ErrInvalid) {
		t.Errorf("committing a block twice: %v", err)
	}
	lostFuture := ident.Block(d.ids.meta.Next + 5) // an ID handed out after this state was backed up
	blocks := []ident.Block{named.Block, abandoned.Block, lostFuture, 1}
	v := d.Judge(blocks)
	if v.Dead != nil || !slices.Equal(v.Undecided, blocks[1:2]) || v.Unaccounted != 2 || v.Live[d.set] != 1 {
		t.Errorf("under an open grant: %+v", v)
	}
	_ = d.do(func(c Change) error { c.CloseGrant(grant); return nil })
	if _, err := d.write("g", abandoned); !errors.Is(err, fserr.ErrGrantClosed) {
		t.Errorf("committing under a closed grant: %v", err)
	}
	d.BeginIDRange(testTime+60e9, 2)
	if d.connect(); d.block <= lostFuture {
		t.Errorf("block %d may have been used before", d.block)
	}
	if v := d.Judge(blocks); !slices.Equal(v.Dead, blocks[1:2]) || v.Unaccounted != 2 {
		t.Errorf("under a closed grant: %+v", v)
	}
}

func TestADisksMarkRevealsARestore(t *testing.T) {
	for _, clock := range []Time{testTime + 60e9, testTime - 60e9} {
		d := newDriver()
		// Suppose that this state is a backup, and that its open grant was still used after it was taken.
		committedLater, mark, session := []ident.Block{d.block}, d.Mark()+500, d.session
		if d.HearMark(d.Mark()) {
			t.Error("the history's own mark was taken for a restore")
		}
		d.BeginIDRange(clock, 2)
		if !d.HearMark(mark) || d.HearMark(mark) || d.ids.meta.Next <= mark {
			t.Error("the restore was not noticed exactly once, or numbers may be used twice")
		}
		if d.CloseSession(session); d.Judge(committedLater).Unaccounted != 1 {
			t.Error("a block that may be a newer file's is not kept")
		}
		if d.CollectUnaccounted(); len(d.Judge(committedLater).Dead) != 1 {
			t.Error("the block cannot be collected on request")
		}
	}
}

func TestADraftFromBeforeARestoreIsNeitherCommittedShortNorFreed(t *testing.T) {
	d, big := newDriver(), layout.ForSize(1<<30)
	staged, mark := d.extent(0), d.Mark()+500
	stage := Stage{Draft: 1, Layout: big, Extents: []Extent{staged}}
	if err := d.do(func(c Change) error { return failure(c.Stage(stage)) }); err != nil {
		t.Fatal(err)
	}
	d.BeginIDRange(testTime+60e9, 2)
	d.HearMark(mark)
	if _, err := d.call(func(c Change) (Outcome, error) {
		return c.Replace(Replace{Path: "f", Contents: Contents{Size: 1 << 30, Layout: big, Draft: 1, Stages: 2}})
	}); err == nil {
		t.Error("a file was committed without some of its extents")
	}
	if d.CloseSession(d.session); !d.extents.live.has(staged.Block) || d.OrphanedDraftCopies() != 1 {
		t.Error("a draft that may have become a file was freed")
	}
	if d.CollectUnaccounted(); d.extents.live.has(staged.Block) {
		t.Error("it cannot be freed on request")
	}
}

func TestALookupWaitsOnlyForChangesOnItsPath(t *testing.T) {
	d := newDriver()
	for i := range 2 * inodesPerPage {
		_, _ = d.write(fmt.Sprint("dir/", i))
	}
	d.Cut()
	durable := d.Latest()
	waits := func(path string) bool {
		info, err := d.View(Scope{}).Lookup(path, true)
		if err != nil {
			t.Fatal(err)
		}
		return info.Settled > durable
	}
	if _, _ = d.write("dir/new"); waits("dir/150") || !waits("dir/new") || !waits("dir") {
		t.Error("after a create, the wrong lookups wait")
	}
	if _ = d.do(func(c Change) error { return c.Rename("dir", "moved", RenameReplace) }); !waits("moved/150") {
		t.Error("a rename showed before it was durable")
	}
}

func TestInodeIsOneCacheLine(t *testing.T) {
	if size := unsafe.Sizeof(inode{}); size != 64 {
		t.Errorf("an inode has %d bytes", size)
	}
}

func TestANewerRecordIsRefused(t *testing.T) {
	data := new(Record).Encode()
	data[0] = byte(FormatVersion + 1)
	if _, err := Decode(data); !errors.Is(err, ErrNewerFormat) {
		t.Errorf("got %v", err)
	}
}

func FuzzDecode(f *testing.F) {
	d, r := newDriver(), rand.New(rand.NewPCG(1, 1))
	for i := range 80 {
		if d.randomChange(r); i == 20 {
			d.Upgrade(testTime)
			_ = d.snapshot("/", "s")
		}
		record, _ := d.Cut()
		f.Add(record.Encode())
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		first, err := Decode(data)
		if err != nil {
			return
		}
		if second, err := Decode(first.Encode()); err != nil || !slices.Equal(first.Encode(), second.Encode()) {
			t.Fatalf("a record changes on its way through storage: %v", err)
		}
	})
}

// BenchmarkCreate is the master's own work for a small file: the change and its share of a record.
func BenchmarkCreate(b *testing.B) {
	d := newDriver()
	for i := 0; b.Loop(); i++ {
		if i%grantBlocks == 0 {
			d.CloseSession(d.session)
			d.connect()
		}
		if _, err := d.write(fmt.Sprintf("/bench/d%02d/f%08d", i%64, i), d.extent(0)); err != nil {
			b.Fatal(err)
		}
		if i%128 == 127 {
			r, _ := d.Cut()
			r.Encode()
		}
	}
}

package namespace

import (
	"math"
	"math/rand/v2"
	"testing"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

// restored returns a leader that was restored from backup, and has not begun its ID range yet.
func restored(backup *Record, like *driver) *driver {
	d := &driver{State: New(), set: like.set}
	d.Apply(1, backup)
	d.FinishLoading(1)
	return d
}

func TestNoBlockIDIsHandedOutAgainAfterARestoreWhateverTheClockSays(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for _, clock := range []Time{0, testTime - 60e9, testTime, testTime + 60e9, math.MaxInt64} {
		for failovers := range 4 {
			lost, used := newDriver(), map[ident.Block]bool{}
			backup, _ := lost.Cut()
			for i := range failovers + 1 {
				if i > 0 {
					lost.BeginIDRange(clock, r.Uint64())
				}
				lost.connect()
				used[lost.block] = true
			}

			// The disks whose marks reveal the restore report late, after further leaders have granted blocks.
			d := restored(backup, lost)
			for range 3 {
				d.BeginIDRange(clock, r.Uint64())
				if d.connect(); used[d.block] {
					t.Errorf("clock %d, %d failovers: block %d is handed out again", clock, failovers, d.block)
				}
				d.CloseSession(d.session)
			}
			if !d.HearMark(lost.Mark()) || d.Mark() <= lost.Mark() {
				t.Errorf("clock %d, %d failovers: the mark is not noticed, or not passed", clock, failovers)
			}
			// The first is under the grant that was open at the backup.
			used[backup.Sessions[0].Grants[0].First] = true
			d.CloseSession(backup.Sessions[0].ID)
			for block := range used {
				if v := d.Judge([]ident.Block{block}); v.Unaccounted != 1 {
					t.Errorf("clock %d, %d failovers: a block of the lost history is not kept: %+v",
						clock, failovers, v)
				}
			}
		}
	}
}

func TestElectionsDoNotUseUpTheCounter(t *testing.T) {
	d, r := newDriver(), rand.New(rand.NewPCG(1, 1))
	for range 3_000_000 {
		before := d.Epoch()
		d.ids.ranges, d.log.pending = nil, pending{}
		if d.BeginIDRange(testTime, r.Uint64()); d.Epoch() <= before || d.Mark() > gapCeiling+1<<56 {
			t.Fatalf("epoch %d follows %d", d.Epoch(), before)
		}
	}
}

func TestADraftFromAnEarlierEraIsFreedOnlyIfNothingShowsARestore(t *testing.T) {
	for name, c := range map[string]struct {
		learn    func(d *driver, backup ident.Epoch, mark uint64)
		reported bool
		freed    bool
	}{
		"a failover":         {func(d *driver, _ ident.Epoch, mark uint64) { d.HearMark(mark) }, true, true},
		"its disk is silent": {func(*driver, ident.Epoch, uint64) {}, false, false},
		"its disk knows more": {func(d *driver, _ ident.Epoch, mark uint64) {
			d.HearMark(mark + 1)
		}, true, false},
		"a backup was restored": {func(d *driver, backup ident.Epoch, mark uint64) {
			d.NoteRestore(backup)
			d.HearMark(mark)
		}, true, false},
	} {
		for _, discards := range []bool{false, true} {
			d := newDriver()
			staged := d.extent(0)
			stage := func(c Change) error {
				return failure(c.Stage(Stage{Draft: 1, Layout: layout.ForSize(1 << 30), Extents: []Extent{staged}}))
			}
			if err := d.do(stage); err != nil {
				t.Fatal(err)
			}
			epoch, mark := d.Epoch(), d.Mark()
			if d.BeginIDRange(testTime, 2); discards {
				_ = d.do(func(c Change) error { c.Discard(1); return nil })
			} else {
				d.CloseSession(d.session)
			}
			c.learn(d, epoch, mark)
			d.FreeOrphanedDrafts(func(ident.Disk) bool { return c.reported })
			if freed := !d.extents.live.has(staged.Block); freed != c.freed {
				t.Errorf("%s (discarded: %v): freed is %v", name, discards, freed)
			}
		}
	}
}

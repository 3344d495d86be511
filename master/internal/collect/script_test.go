package collect_test

import (
	"slices"
	"testing"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/collect"
	"github.com/flatdfs/flatdfs/master/internal/diskmon"
	"github.com/flatdfs/flatdfs/master/internal/script"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const grace = 10 * time.Second

// copies stands in for repair. It says the same of every set.
type copies struct{ holders, targets []ident.Disk }

func (c *copies) Holders(ident.Set) []ident.Disk { return c.holders }
func (c *copies) Targets(ident.Set) []ident.Disk { return c.targets }

func disksOf(letters []string) (disks []ident.Disk) {
	for _, letter := range letters {
		disks = append(disks, script.DiskID(letter))
	}
	return disks
}

func TestScripts(t *testing.T) {
	script.Run(t, func(w *script.World) script.Commands {
		var c *collect.Collector
		others := new(copies)
		w.OnTerm = func() { c = collect.New(collect.Config{Grace: grace, Now: w.Now}, w.State, w.Disks, others) }
		w.OnTick = func() { c.Tick() }
		w.OnUnreferenced = func(refs []ident.BlockRef) { c.Unreferenced(refs) }
		w.OnHeartbeat = func(s *script.Server, e diskmon.Effects) {
			for _, id := range e.Reopened {
				c.Reopened(id)
			}
			if deletes := c.Heartbeat(s.Disk, 2); len(deletes) > 0 {
				w.Printf("order: %s deletes %s", s.Name, w.BlockNames(deletes...))
			}
		}
		return script.Commands{
			// copies [holders=(DISK...)] [targets=(DISK...)]
			"copies": func(l script.Line) { *others = copies{disksOf(l.List("holders")), disksOf(l.List("targets"))} },
			// inventory NAME... [part=last]: the servers list their blocks, as a whole pass or as the end of one.
			"inventory": func(l script.Line) {
				for _, name := range l.Words {
					inventory(w, c, w.Server(name), l.Value("part") != "last")
				}
			},
			"leaks":   func(script.Line) { w.Printf("%+v", c.Leaks()) },
			"request": func(script.Line) { c.RequestInventories() },
			"round":   func(script.Line) { w.Printf("round %d", c.Round()) },
			// keepers FILE
			"keepers": func(l script.Line) {
				keepers, unsure := c.Keepers(w.Block(l.Words[0]))
				w.Printf("%s%s", script.DiskNames(keepers...), map[bool]string{true: ", perhaps others"}[unsure])
			},
			"hand-over": func(script.Line) {
				for _, from := range c.Draining() {
					if h, due := c.NextHandOver(from); due {
						w.Printf("order: copy %s from %c to %c", w.BlockNames(h.Blocks()...), rune(from), rune(h.To))
						c.HandedOver(h, int64(len(h.Blocks())), nil)
					}
				}
			},
			// needed DISK
			"needed": func(l script.Line) {
				needed := map[ident.Disk]int64{}
				c.AddNeeded(needed)
				w.Printf("%d blocks", needed[script.DiskID(l.Words[0])])
			},
			// move to=(DISK...) changes the members of the first set, and copies nothing.
			"move": func(l script.Line) {
				w.State.Seal(1)
				w.State.MoveSet(1, disksOf(l.List("to")))
			},
			// stray NAME gives a disk a block with an ID that the log never handed out.
			"stray": func(l script.Line) { w.Server(l.Words[0]).Blocks[ident.Block(w.State.Mark()+1000)] = true },
			// restored: a new leader learns that the log is a backup, which was taken just now.
			"restored": func(script.Line) {
				backup := w.State.Epoch()
				w.State.BeginIDRange(0, 1)
				w.State.NoteRestore(backup)
			},
			"collect-unaccounted": func(script.Line) { w.State.CollectUnaccounted() },
		}
	})
}

func inventory(w *script.World, c *collect.Collector, s *script.Server, first bool) {
	f, err := c.Inventory(&wire.InventoryRequest{
		Cluster: uint64(w.State.Cluster()), Disk: uint64(s.Disk), Address: s.Address,
		Blocks: ident.Convert[uint64](s.List()), First: first, Last: true,
	})
	if err != nil {
		w.Printf("%s: %v", s.Name, err)
		return
	}
	slices.Sort(f.Short)
	slices.Sort(f.Surplus)
	w.Printf("%s: dead %s, undecided %s, unaccounted %d, short %v, surplus %v",
		s.Name, w.BlockNames(f.Dead...), w.BlockNames(f.Undecided...), f.Unaccounted, f.Short, f.Surplus)
}

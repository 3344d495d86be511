package diskmon_test

import (
	"slices"
	"testing"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/diskmon"
	"github.com/flatdfs/flatdfs/master/internal/script"
)

func TestScripts(t *testing.T) {
	script.Run(t, func(w *script.World) script.Commands {
		var checks []diskmon.Check
		suspects := map[ident.Set]bool{}
		w.OnHeartbeat = func(s *script.Server, e diskmon.Effects) {
			if e.Restored {
				w.Printf("%s reveals a restore", s.Name)
			}
			for _, set := range slices.Sorted(slices.Values(e.Suspect)) {
				w.Printf("set %d is suspect", set)
				suspects[set] = true
			}
			for _, check := range e.Checks {
				w.Printf("order: check %s for sets %v", check.Address, check.Sets)
				checks = append(checks, check)
			}
			if e.Refusal != nil {
				w.Printf("%s %s", s.Name, map[bool]string{true: "is refused", false: "must wait"}[e.Refusal.Final])
			}
		}
		w.OnTick = func() { w.Disks.Tick(func(set ident.Set) bool { return suspects[set] }) }
		return script.Commands{
			// check carries out the orders so far.
			"check": func(script.Line) {
				for _, check := range checks {
					w.Disks.Checked(check, outcome(w, check))
				}
				checks = nil
			},
			// refused lists what status would show.
			"refused": func(script.Line) {
				for _, r := range w.Disks.Refused() {
					w.Printf("%s: %s", r.Name, r.Reason)
				}
			},
			"repaired": func(script.Line) { clear(suspects) },
			"mode": func(script.Line) {
				w.Printf("safe mode: %v, awaits marks: %v", w.Disks.SafeMode(), w.Disks.AwaitsMarks())
			},
			// reset-silence is the leader noticing that it was frozen.
			"reset-silence": func(script.Line) { w.Disks.ResetSilence() },
			// forget [needed=(DISK...)]
			"forget": func(l script.Line) {
				isNeeded := func(id ident.Disk) bool { return slices.Contains(l.List("needed"), string(rune(id))) }
				w.Printf("forgot %s", script.DiskNames(w.Disks.ForgetUnneeded(isNeeded)...))
			},
			// advance-mark NAME makes it look as if the log were older than that disk.
			"advance-mark": func(l script.Line) { w.Server(l.Words[0]).Mark = w.State.Mark() + 1000 },
		}
	})
}

func outcome(w *script.World, check diskmon.Check) error {
	for _, set := range check.Sets {
		for _, block := range w.State.Blocks(set) {
			if !w.ServerAt(check.Address).Blocks[block] {
				return diskmon.ErrLacksBlock
			}
		}
	}
	return nil
}

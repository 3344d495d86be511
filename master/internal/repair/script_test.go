package repair_test

import (
	"errors"
	"slices"
	"strconv"
	"testing"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/diskmon"
	"github.com/flatdfs/flatdfs/master/internal/placement"
	"github.com/flatdfs/flatdfs/master/internal/repair"
	"github.com/flatdfs/flatdfs/master/internal/script"
)

// leader carries out the orders of jobs, a step at a time. Blocks have two copies.
type leader struct {
	*script.World
	repairer *repair.Repairer
	jobs     []*job
}

type job struct {
	*repair.Job
	err error
}

func TestScripts(t *testing.T) {
	script.Run(t, func(w *script.World) script.Commands {
		l := &leader{World: w}
		w.OnTerm = func() {
			cfg := repair.Config{Policy: placement.Policy{Replicas: 2, MinReplicas: 1}, Now: w.Now}
			l.repairer = repair.New(cfg, w.State, w.Disks)
		}
		w.OnHeartbeat = func(_ *script.Server, e diskmon.Effects) {
			if l.repairer.Suspect(e.Suspect...); e.CameUp {
				l.repairer.RetryNow()
			}
		}
		w.OnTick = func() { l.repairer.Tick() }
		return script.Commands{
			// A job's steps are plan, copy and finish. run is all three.
			"plan": l.plan, "copy": l.copy, "finish": l.finish,
			"run": func(line script.Line) { l.plan(line); l.copy(line); l.finish(line) },
			// abort makes the running jobs fail, as a broken connection would.
			"abort": func(line script.Line) {
				for _, j := range l.jobs {
					j.err = errors.New("aborted")
				}
				l.finish(line)
			},
			// suspect SET
			"suspect": func(line script.Line) {
				set, err := strconv.Atoi(line.Words[0])
				w.Must(err)
				l.repairer.Suspect(ident.Set(set))
			},
			// needed DISK...
			"needed": func(line script.Line) {
				for _, disk := range line.Words {
					w.Printf("%s: %d blocks", disk, l.repairer.NeededBlocks()[script.DiskID(disk)])
				}
			},
		}
	})
}

func (l *leader) plan(script.Line) {
	for _, j := range l.repairer.Start(l.repairer.Survey().Plan()) {
		l.Printf("set %d goes to %s", j.Set, script.DiskNames(j.To...))
		l.jobs = append(l.jobs, &job{Job: j})
	}
	if pending := l.repairer.Progress().PendingSets; pending > len(l.jobs) {
		l.Printf("%d more wait", pending-len(l.jobs))
	}
}

func (l *leader) copy(script.Line) {
	for _, j := range l.jobs {
		var orders []repair.Copy
		orders, j.err = j.Begin()
		for _, o := range orders {
			var fetched, notFound []ident.Block
			for _, block := range j.Blocks {
				has := func(disk ident.Disk) bool { return l.Owner(disk).Blocks[block] }
				switch {
				case has(o.Target):
				case slices.ContainsFunc(o.Sources, has):
					l.Owner(o.Target).Blocks[block], fetched = true, append(fetched, block)
				default:
					notFound = append(notFound, block)
				}
			}
			l.Printf("%c fetches %s from %s%s", rune(o.Target), l.BlockNames(fetched...),
				script.DiskNames(o.Sources...), map[bool]string{true: " and verifies"}[o.Verify])
			j.Copied(int64(len(fetched)), notFound)
		}
	}
}

func (l *leader) finish(script.Line) {
	for _, j := range l.jobs {
		var surplus []ident.Disk
		if j.err == nil {
			surplus, j.err = j.SwitchMembers()
		}
		for _, disk := range surplus {
			l.Printf("%c drops %s", rune(disk), l.BlockNames(j.Blocks...))
			for _, block := range j.Blocks {
				delete(l.Owner(disk).Blocks, block)
			}
			l.Must(j.Dropped(disk, nil))
		}
		if lost, _ := j.End(j.err); j.err != nil {
			l.Printf("set %d failed: %v", j.Set, j.err)
		} else if lost > 0 {
			l.Printf("set %d has lost %d", j.Set, lost)
		}
	}
	l.jobs = nil
}

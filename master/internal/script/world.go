package script

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/diskmon"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/master/internal/placement"
	"github.com/flatdfs/flatdfs/master/internal/platform"
)

// RepairAfter is how long the monitor waits for a disk that is down.
const RepairAfter = time.Minute

// World is a leader's state, and the chunkservers around it. A disk is named by
// one letter, and a block by the name of its file, since each file has one.
type World struct {
	State *namespace.State
	Disks *diskmon.Monitor
	// These tell the state machine under test what happens. Any may be nil.
	OnTerm         func()
	OnHeartbeat    func(*Server, diskmon.Effects)
	OnTick         func()
	OnUnreferenced func([]ident.BlockRef)

	t       *testing.T
	now     time.Time
	servers map[string]*Server
	client  client
	output  []string
}

func newWorld(t *testing.T) *World {
	w := &World{t: t, State: namespace.New(), now: time.Unix(1_800_000_000, 0), servers: map[string]*Server{}}
	w.State.FinishLoading(0)
	w.client = client{world: w, blocks: map[string]namespace.Extent{}}
	return w
}

func (w *World) commands() Commands {
	return Commands{
		// start NAME... [disk=LETTER] [copy-of=NAME] [address=ADDRESS]
		"start": w.start,
		// stop NAME...: the servers fall silent.
		"stop": w.eachServer(func(s *Server) { s.running = false }),
		// fail NAME...: their disks take no more writes.
		"fail": w.eachServer(func(s *Server) { s.failure = "I/O error"; w.heartbeat(s, false) }),
		// drain NAME...
		"drain": w.eachServer(func(s *Server) {
			row, _ := w.State.Disk(s.Disk)
			row.Draining = true
			w.State.PutDisk(row)
		}),
		// lose FILE... on=(NAME...): the blocks vanish from those disks.
		"lose": w.lose,
		// wait DURATION: time passes, with heartbeats and ticks.
		"wait": w.wait,
		// failover: a new leader begins with the same namespace.
		"failover": func(Line) { w.beginTerm() },

		// upload FILE... on=(NAME...): a client writes blocks to a new set under a new grant.
		"upload": w.client.upload,
		// commit FILE...
		"commit": w.client.commit,
		// disconnect: the client's session ends, and its grants with it.
		"disconnect": w.client.disconnect,
		// write is upload, commit and disconnect.
		"write": func(l Line) { w.client.upload(l); w.client.commit(l); w.client.disconnect(l) },
		// remove FILE...
		"remove": w.client.remove,

		// These print the disks' health, the replica sets, and the blocks that each server has.
		"disks":  w.printDisks,
		"sets":   w.printSets,
		"blocks": w.printBlocks,
	}
}

// Now is the clock for the state machine under test.
func (w *World) Now() time.Time { return w.now }

func (w *World) beginTerm() {
	w.State.BeginIDRange(namespace.Time(w.now.UnixNano()), 1)
	w.Disks = diskmon.New(diskmon.Config{RepairAfter: RepairAfter, Platform: platform.None{}, Now: w.Now}, w.State)
	if w.OnTerm != nil {
		w.OnTerm()
	}
}

func (w *World) wait(l Line) {
	d, err := time.ParseDuration(l.Words[0])
	w.Must(err)
	for ; d > 0; d -= diskmon.TickInterval {
		w.now = w.now.Add(min(d, diskmon.TickInterval))
		for _, name := range slices.Sorted(maps.Keys(w.servers)) {
			if s := w.servers[name]; s.running {
				w.heartbeat(s, false)
			}
		}
		if w.OnTick != nil {
			w.OnTick()
		}
	}
	w.output = slices.Compact(w.output) // or each heartbeat would repeat the last
}

// DiskID returns the ID of the disk with that letter.
func DiskID(letter string) ident.Disk { return ident.Disk(letter[0]) }

// DiskNames returns the letters of disks, in their order.
func DiskNames(disks ...ident.Disk) string {
	names := make([]string, len(disks))
	for i, id := range disks {
		names[i] = string(rune(id))
	}
	return "(" + strings.Join(names, ",") + ")"
}

// Block returns the block that was last uploaded for a file.
func (w *World) Block(file string) ident.Block { return w.client.blocks[file].Block }

// BlockNames returns the names of blocks, sorted.
func (w *World) BlockNames(blocks ...ident.Block) string {
	var names []string
	for name, e := range w.client.blocks {
		if slices.Contains(blocks, e.Block) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return "(" + strings.Join(names, ",") + ")"
}

func (w *World) printDisks(Line) {
	health := map[placement.Health]string{
		placement.Healthy: "healthy", placement.Leaving: "leaving", placement.Away: "away", placement.Gone: "gone",
	}
	byID := func(a, b namespace.Disk) int { return cmp.Compare(a.ID, b.ID) }
	for _, d := range slices.SortedFunc(w.State.Disks(), byID) {
		state := health[w.Disks.Health(d.ID)]
		if w.Disks.Outdated(d.ID) {
			state += ", outdated"
		}
		w.Printf("%c at %s: %s", rune(d.ID), d.Address, state)
	}
}

func (w *World) printSets(Line) {
	byID := func(a, b namespace.ReplicaSet) int { return cmp.Compare(a.ID, b.ID) }
	for _, set := range slices.SortedFunc(w.State.Sets(), byID) {
		state := map[bool]string{true: "sealed", false: "open"}[set.Sealed]
		blocks := w.BlockNames(w.State.Blocks(set.ID)...)
		w.Printf("set %d on %s: %s, %s", set.ID, DiskNames(set.Disks...), blocks, state)
	}
}

func (w *World) printBlocks(Line) {
	for _, name := range slices.Sorted(maps.Keys(w.servers)) {
		w.Printf("%s: %s", name, w.BlockNames(w.servers[name].List()...))
	}
}

package placement

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/flatdfs/flatdfs/internal/ident"
)

const gib = 1 << 30

func members(healths ...Health) (disks []Member) {
	for i, h := range healths {
		disks = append(disks, Member{
			Disk:          Disk{ident.Disk(i), fmt.Sprint("server", i), "", "", 100 * gib},
			CapacityBytes: 100 * gib, Health: h,
		})
	}
	return disks
}

func on(id ident.Set, disks ...ident.Disk) Set { return Set{ID: id, Disks: disks, Bytes: gib} }

func TestRepairStories(t *testing.T) {
	for name, c := range map[string]struct {
		disks []Member
		sets  []Set
		want  []Move
	}{
		"a server that may be restarting is waited for": {
			members(Healthy, Healthy, Away, Healthy), []Set{on(1, 0, 1, 2)}, nil,
		},
		"and then replaced": {
			members(Healthy, Healthy, Gone, Healthy), []Set{on(1, 0, 1, 2)}, []Move{{1, []ident.Disk{0, 1, 3}}},
		},
		"but kept if nothing can replace it": {members(Healthy, Healthy, Gone), []Set{on(1, 0, 1, 2)}, nil},
		"nothing can be done with no copy": {
			members(Gone, Gone, Gone, Healthy), []Set{on(1, 0, 1, 2)}, nil,
		},
		"the fewest copies come first": {
			members(Healthy, Healthy, Healthy), []Set{on(1, 0, 1), on(2, 0)},
			[]Move{{2, []ident.Disk{0, 2, 1}}, {1, []ident.Disk{0, 1, 2}}},
		},
		"a copy too many goes, the one that is down first": {
			members(Healthy, Away, Healthy, Healthy), []Set{on(1, 0, 1, 2, 3)}, []Move{{1, []ident.Disk{0, 2, 3}}},
		},
		"a draining disk keeps its copy while another is down": {
			members(Healthy, Away, Leaving, Healthy), []Set{on(1, 0, 1, 2)}, []Move{{1, []ident.Disk{0, 1, 2, 3}}},
		},
	} {
		got, _ := Policy{3, 2}.Repairs(c.disks, c.sets, 10)
		if !slices.EqualFunc(got, c.want, func(a, b Move) bool { return a.Set == b.Set && slices.Equal(a.To, b.To) }) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}

// From any state, repair comes to an end, never gives up a readable copy that is needed, and leaves every set
// fully replicated and the disks balanced.
func TestRepairsConverge(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		policy, zones := Policy{Replicas: 1 + r.IntN(3)}, 1+2*r.IntN(2)
		disks := members(Healthy, Healthy, Healthy, Healthy, Healthy, Healthy, Gone, Leaving)
		for i := range disks {
			disks[i].Zone = fmt.Sprint(i % zones)
		}
		sets := make([]Set, 120)
		for i := range sets {
			sets[i] = Set{ID: ident.Set(i), Bytes: gib / 8}
			for _, d := range r.Perm(len(disks) - 1)[:1+r.IntN(4)] { // disk 0 is new
				sets[i].Disks = append(sets[i].Disks, ident.Disk(d+1))
			}
		}
		readable := func(ids []ident.Disk) int {
			unreadable := func(id ident.Disk) bool { return disks[id].Health < Leaving }
			return len(slices.DeleteFunc(slices.Clone(ids), unreadable))
		}
		for round := 0; ; round++ {
			moves, _ := policy.Repairs(disks, sets, 16)
			if len(moves) == 0 {
				break
			}
			if round > 100 {
				t.Fatalf("still moving: %v", moves)
			}
			for _, m := range moves {
				if readable(m.To) < min(readable(sets[m.Set].Disks), policy.Replicas) {
					t.Fatalf("%v moves to %v", sets[m.Set].Disks, m.To)
				}
				sets[m.Set].Disks = m.To
			}
		}
		var load [6]int
		for _, set := range sets {
			inZone := map[string]bool{}
			for _, id := range set.Disks {
				if disks[id].Health == Healthy {
					load[id]++
					inZone[disks[id].Zone] = true
				}
			}
			if readable(set.Disks) > 0 &&
				(len(set.Disks) != policy.Replicas || len(inZone) != min(zones, policy.Replicas)) {
				t.Fatalf("a set ends on %v", set.Disks)
			}
		}
		if most := slices.Max(load[:]); slices.Min(load[:]) < most*2/3 {
			t.Fatalf("sets on each disk: %v", load)
		}
	})
}

func TestADrainNeedsRoomForAll(t *testing.T) {
	disks, sets := members(Healthy, Healthy, Leaving, Healthy), []Set{on(1, 0, 1, 2), on(2, 0, 1, 2)}
	if got := (Policy{3, 2}).Stranded(disks, sets); got != 0 {
		t.Errorf("%d bytes stranded", got)
	}
	disks[3].FreeBytes = gib * 3 / 2
	if got := (Policy{3, 2}).Stranded(disks, sets); got != gib {
		t.Errorf("%d bytes stranded", got)
	}
}

func TestADiskWithHalfTheRoomGetsFewerBlocks(t *testing.T) {
	r, heads := rand.New(rand.NewPCG(1, 1)), map[ident.Disk]int{}
	for range 1000 {
		disks := []Disk{{1, "a", "", "", 10 * gib}, {2, "b", "", "", 9 * gib}, {3, "c", "", "", 4 * gib}}
		plan, _ := Policy{1, 1}.Plan(disks, r)
		for _, d := range plan.Heads(16) {
			heads[d.ID]++
		}
	}
	if heads[1] != 1000 || heads[2] != 1000 || heads[3] < 450 || heads[3] > 550 {
		t.Errorf("%v", heads)
	}
}

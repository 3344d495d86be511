package placement

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"pgregory.net/rapid"

	"github.com/flatdfs/flatdfs/internal/ident"
)

func TestWhatStoppingServerZeroWouldCost(t *testing.T) {
	three := Policy{3, 2}
	for name, c := range map[string]struct {
		policy Policy
		disks  []Member
		sets   []Set
		want   Loss
	}{
		"all are up": {
			three, members(Healthy, Healthy, Healthy), []Set{on(1, 0, 1, 2)}, LosesNothing,
		},
		"another is restarting": {
			three, members(Healthy, Away, Healthy), []Set{on(1, 0, 1, 2)}, LosesWrites,
		},
		"but there is a fourth": {
			three, members(Healthy, Away, Healthy, Healthy), []Set{on(1, 0, 1, 2)}, LosesNothing,
		},
		"the other copy was on a lost disk": {
			three, members(Healthy, Gone, Healthy, Healthy), []Set{on(1, 0, 1)}, LosesReads,
		},
		"the other copy is being drained": {
			three, members(Healthy, Leaving, Healthy, Healthy), []Set{on(1, 0, 1)}, LosesNothing,
		},
		"the set is lost either way": {
			three, members(Healthy, Gone, Healthy, Healthy), []Set{on(1, 1)}, LosesNothing,
		},
		"no other will come back": {
			three, members(Healthy, Gone, Gone), []Set{on(1, 0, 1, 2)}, LosesNothing,
		},
		"one copy is all there will be": {
			Policy{1, 1}, members(Healthy, Healthy), []Set{on(1, 0)}, LosesNothing,
		},
		"two of two never have one spare": {
			Policy{2, 2}, members(Healthy, Healthy), []Set{on(1, 0, 1)}, LosesNothing,
		},
	} {
		if got := c.policy.Without(c.disks, c.sets, func(d Disk) bool { return d.ID == 0 }); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}

// Servers that share a node share a zone, or no zone is known at all.
func TestNewAndOldSetsSpreadOverNodes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		policy, nodes, zones := Policy{3, 2}, 1+r.IntN(4), 1+r.IntN(2)
		disks := members(Healthy, Healthy, Healthy, Healthy, Healthy, Healthy)
		var up []Disk
		for i := range disks {
			disks[i].Node, disks[i].Zone = fmt.Sprint(i%nodes), fmt.Sprint(i%nodes%zones)
			up = append(up, disks[i].Disk)
		}
		plan, err := policy.Plan(up, r)
		if err != nil {
			t.Fatal(err)
		}
		wantSpread := func(ids []ident.Disk) {
			used := map[string]bool{}
			for _, id := range ids {
				used[disks[id].Node] = true
			}
			if len(used) != min(nodes, 3) {
				t.Fatalf("with %d nodes, the set %v is on %v", nodes, ids, used)
			}
		}
		for _, head := range up {
			wantSpread(plan.Members(head))
		}

		var sets []Set
		for i := range 20 {
			order := r.Perm(len(disks))
			sets = append(sets, on(ident.Set(i), ident.Disk(order[0]), ident.Disk(order[1]), ident.Disk(order[2])))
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
				sets[m.Set].Disks = m.To
			}
		}
		for _, set := range sets {
			wantSpread(set.Disks)
		}
	})
}

package placement

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/flatdfs/flatdfs/internal/ident"
)

func healthy(n int) []Member { return members(slices.Repeat([]Health{Healthy}, n)...) }

func shares(disks []Member, sets []Set) []float64 {
	bytes, shares := make([]int64, len(disks)), make([]float64, len(disks))
	for _, set := range sets {
		for _, id := range set.Disks {
			bytes[id] += set.Bytes
		}
	}
	for i, d := range disks {
		shares[i] = float64(bytes[i]) / float64(d.CapacityBytes)
	}
	return shares
}

// settle plans moves and carries out those for which made returns true, until none is planned. Each move must
// lower the sorted list of utilisations, which proves that balancing cannot cycle.
func settle(t rapid.TB, p Policy, disks []Member, sets []Set, made func(Move) bool) []float64 {
	ranked := func() []float64 {
		s := shares(disks, sets)
		slices.Sort(s)
		slices.Reverse(s)
		return s
	}
	for range 1000 {
		moves, _ := p.Repairs(disks, sets, 16)
		if len(moves) == 0 {
			return shares(disks, sets)
		}
		for _, m := range moves {
			if !made(m) {
				continue
			}
			before := ranked()
			if sets[m.Set].Disks = m.To; slices.Compare(ranked(), before) >= 0 {
				t.Fatalf("%v changes the shares from %v to %v", m, before, ranked())
			}
		}
	}
	t.Fatalf("the moves do not end")
	return nil
}

func TestANewDiskGetsItsShareAtAnyLevelOfUse(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		policy := Policy{Replicas: 1 + r.IntN(3)}
		old := 2*policy.Replicas + r.IntN(4)
		disks, largest := healthy(old+1+r.IntN(2)), int64(4096)<<r.IntN(17)
		for i := range disks {
			disks[i].CapacityBytes = (100 + r.Int64N(50)) * gib
		}
		sets := make([]Set, 20*len(disks))
		for i := range sets {
			sets[i] = Set{ID: ident.Set(i), Bytes: 1 + r.Int64N(largest)}
			for _, d := range r.Perm(old)[:policy.Replicas] {
				sets[i].Disks = append(sets[i].Disks, ident.Disk(d))
			}
		}
		left := map[ident.Set][]ident.Disk{}
		got := settle(t, policy, disks, sets, func(m Move) bool {
			for i, from := range sets[m.Set].Disks {
				if m.To[i] != from {
					left[m.Set] = append(left[m.Set], from)
				}
				if slices.Contains(left[m.Set], m.To[i]) {
					t.Fatalf("set %d goes back to disk %d", m.Set, m.To[i])
				}
			}
			return true
		})
		if slices.Min(got) < 0.7*slices.Max(got) {
			t.Fatalf("the shares end as %v", got)
		}
	})
}

// The leader skips a move while its set or one of its disks is busy, so any subset of a plan may be carried out.
func TestBalancingEndsWhicheverMovesAreMade(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		policy, disks := Policy{Replicas: 1 + r.IntN(3)}, healthy(4+r.IntN(5))
		for i := range disks {
			disks[i].CapacityBytes <<= r.IntN(4)
		}
		sets := make([]Set, 1+r.IntN(40))
		for i := range sets {
			sets[i] = Set{ID: ident.Set(i), Bytes: 1 + r.Int64N(1<<(10+r.IntN(20)))}
			for _, d := range r.Perm(len(disks) - 1)[:policy.Replicas] {
				sets[i].Disks = append(sets[i].Disks, ident.Disk(d))
			}
		}
		settle(t, policy, disks, sets, func(Move) bool { return r.IntN(3) > 0 })
	})
}

func TestBalancingStories(t *testing.T) {
	const unit = 1 << 20
	repeat := func(n int, disks ...ident.Disk) (sets []Set) {
		return slices.Repeat([]Set{{Disks: disks, Bytes: unit}}, n)
	}
	for name, c := range map[string]struct {
		servers, zones string // a letter for each disk
		sets           []Set
		want           string // the units on each disk
	}{
		"a server's second disk shares with its first": {"abca", "zzzz", repeat(12, 1, 2, 0), "[7 12 12 5]"},
		"a disk shares within its zone":                {"abcd", "xyzx", repeat(12, 1, 2, 0), "[7 12 12 5]"},
		"a large set is worth moving": {
			"ab", "zz", []Set{{Disks: []ident.Disk{0}, Bytes: 5 * unit}, {Disks: []ident.Disk{0}, Bytes: 5 * unit},
				{Disks: []ident.Disk{1}, Bytes: 2 * unit}}, "[5 7]",
		},
		"a move that only turns the gap around is not": {"ab", "zz", repeat(1, 0), "[1 0]"},
	} {
		disks := healthy(len(c.servers))
		for i := range disks {
			disks[i].Server, disks[i].Zone = c.servers[i:i+1], c.zones[i:i+1]
		}
		for i := range c.sets {
			c.sets[i].ID = ident.Set(i)
		}
		var units []int
		policy := Policy{Replicas: len(c.sets[0].Disks)}
		for _, share := range settle(t, policy, disks, c.sets, func(Move) bool { return true }) {
			units = append(units, int(share*100*gib/unit+0.5))
		}
		if fmt.Sprint(units) != c.want {
			t.Errorf("%s: got %v, want %s", name, units, c.want)
		}
	}
}

package filelock

import (
	"math/rand/v2"
	"testing"
)

func TestSetAgreesWithATableOfBytes(t *testing.T) {
	const owners, bytes = 3, 12
	const none, shared, exclusive = 0, 1, 2
	r := rand.New(rand.NewPCG(1, 0))
	var set Set
	var model [owners][bytes]int
	for range 5000 {
		first, mode := r.IntN(bytes), r.IntN(3)
		last := first + r.IntN(bytes-first)
		lock := Range{
			Owner: Owner(r.IntN(owners)), First: uint64(first), Last: uint64(last), Exclusive: mode == exclusive,
		}
		blocked := false
		for owner := range Owner(owners) {
			for _, held := range model[owner][first : last+1] {
				blocked = blocked || owner != lock.Owner && held != none && max(held, mode) == exclusive
			}
		}
		if _, found := set.Blocker(lock, true); mode != none && found != blocked {
			t.Fatalf("%+v is blocked by %+v: %v", lock, set, found)
		}
		if _, found := set.Blocker(Range{Last: End, Exclusive: true, Flock: true}, false); found {
			t.Fatal("a lock of fcntl is in the way of flock")
		}
		if mode == none {
			set = set.Without(lock)
		} else if blocked {
			continue
		} else {
			set = set.With(lock)
		}
		for i := first; i <= last; i++ {
			model[lock.Owner][i] = mode
		}
		var got [owners][bytes]int
		for _, held := range set {
			mode := map[bool]int{false: shared, true: exclusive}[held.Exclusive]
			if held.First > 0 && got[held.Owner][held.First-1] == mode {
				t.Fatalf("%+v has ranges that could be joined", set)
			}
			for i := held.First; i <= held.Last; i++ {
				got[held.Owner][i] += mode
			}
		}
		if got != model {
			t.Fatalf("%+v is not %v", set, model)
		}
	}
}

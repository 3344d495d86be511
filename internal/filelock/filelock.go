// Package filelock has the arithmetic of flock and fcntl locks, on which a mount and the master must agree.
package filelock

import (
	"cmp"
	"math"
	"slices"

	"github.com/flatdfs/flatdfs/pkg/wire"
)

// End is the last byte that a lock can cover.
const End = math.MaxInt64

// Owner tells the holders of locks in one mount apart.
type Owner uint64

// Range is one lock. Both First and Last belong to it.
type Range struct {
	Owner       Owner
	First, Last uint64
	Exclusive   bool
	// Flock marks a lock of flock. Those and the locks of fcntl do not see each other.
	Flock bool
	// PID is the process that took it. Only its own mount knows that.
	PID uint32
}

func (r Range) overlaps(other Range) bool {
	return r.Flock == other.Flock && r.First <= other.Last && other.First <= r.Last
}

// Set is the locks of one mount on one file. Its methods leave it unchanged.
type Set []Range

// Blocker returns a lock that is in the way of r. If r is of the same mount, its owner's own locks are not.
func (s Set) Blocker(r Range, sameMount bool) (Range, bool) {
	for _, held := range s {
		if held.overlaps(r) && (held.Exclusive || r.Exclusive) && (!sameMount || held.Owner != r.Owner) {
			return held, true
		}
	}
	return Range{}, false
}

// Without returns the set after r's owner has unlocked r's bytes.
func (s Set) Without(r Range) (out Set) {
	for _, held := range s {
		if held.Owner != r.Owner || !held.overlaps(r) {
			out = append(out, held)
			continue
		}
		if before := held; held.First < r.First {
			before.Last = r.First - 1
			out = append(out, before)
		}
		if after := held; held.Last > r.Last {
			after.First = r.Last + 1
			out = append(out, after)
		}
	}
	return out
}

// With returns the set after r has been taken. It replaces what its owner had there, and joins its like on each side.
func (s Set) With(r Range) Set {
	out := slices.DeleteFunc(s.Without(r), func(held Range) bool {
		like := held.Owner == r.Owner && held.Flock == r.Flock && held.Exclusive == r.Exclusive
		if !like || held.Last+1 != r.First && r.Last+1 != held.First {
			return false
		}
		r.First, r.Last = min(r.First, held.First), max(r.Last, held.Last)
		return true
	})
	out = append(out, r)
	slices.SortStableFunc(out, func(a, b Range) int { return cmp.Compare(a.First, b.First) })
	return out
}

// ToWire encodes a lock.
func (r Range) ToWire() *wire.LockRange {
	return &wire.LockRange{Owner: uint64(r.Owner), First: r.First, Last: r.Last, Exclusive: r.Exclusive, Flock: r.Flock}
}

// FromWire decodes a lock.
func FromWire(r *wire.LockRange) Range {
	return Range{Owner: Owner(r.Owner), First: r.First, Last: r.Last, Exclusive: r.Exclusive, Flock: r.Flock}
}

// ToWire encodes a set.
func (s Set) ToWire() []*wire.LockRange {
	out := make([]*wire.LockRange, len(s))
	for i, r := range s {
		out[i] = r.ToWire()
	}
	return out
}

package layout

import "iter"

const (
	levelBits = 10
	fanout    = 1 << levelBits
)

// Table maps extents to values, typically blocks. An extent with the zero
// value is a hole. The zero Table is empty and ready to use.
//
// It is a radix tree of three levels whose nodes grow on demand, so a short
// file costs a few words and an append costs the same at any size.
type Table[T comparable] struct {
	root [][][]T
}

func split(i Index) (top, mid, leaf int) {
	return int(i >> (2 * levelBits)), int(i>>levelBits) % fanout, int(i % fanout)
}

// Get returns the value of extent i.
func (t *Table[T]) Get(i Index) (v T) {
	top, mid, leaf := split(i)
	if top < len(t.root) && mid < len(t.root[top]) && leaf < len(t.root[top][mid]) {
		return t.root[top][mid][leaf]
	}
	return v
}

// Set gives extent i the value v.
func (t *Table[T]) Set(i Index, v T) {
	top, mid, leaf := split(i)
	*reach(reach(reach(&t.root, top), mid), leaf) = v
}

func reach[E any](node *[]E, i int) *E {
	if missing := i + 1 - len(*node); missing > 0 {
		*node = append(*node, make([]E, missing)...)
	}
	return &(*node)[i]
}

// Truncate turns every extent from index count on into a hole.
func (t *Table[T]) Truncate(count Index) {
	top, mid, leaf := split(count)
	if shorten(&t.root, top+1) && shorten(&t.root[top], mid+1) {
		shorten(&t.root[top][mid], leaf)
	}
}

// shorten cuts node to n children and reports whether it has that many.
func shorten[E any](node *[]E, n int) bool {
	if len(*node) < n {
		return false
	}
	clear((*node)[n:])
	*node = (*node)[:n]
	return true
}

// From yields the extents from index first on that are not holes, in order.
func (t *Table[T]) From(first Index) iter.Seq2[Index, T] {
	return func(yield func(Index, T) bool) {
		var hole T
		top, mid, leaf := split(first)
		for ; top < len(t.root); top, mid, leaf = top+1, 0, 0 {
			for ; mid < len(t.root[top]); mid, leaf = mid+1, 0 {
				for values := t.root[top][mid]; leaf < len(values); leaf++ {
					i := Index(top)<<(2*levelBits) | Index(mid)<<levelBits | Index(leaf)
					if values[leaf] != hole && !yield(i, values[leaf]) {
						return
					}
				}
			}
		}
	}
}

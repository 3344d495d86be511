package layout

import (
	"iter"
	"math/bits"
	"slices"
	"sort"
)

const (
	leafExtents = 64
	// maxNodeLeaves bounds what an insertion has to move.
	maxNodeLeaves = 256
)

// Table maps extents to values, typically blocks. An extent with the zero
// value is a hole. The zero Table is empty and ready to use.
//
// Holes take no memory, wherever they lie: the table is a sorted list of leaves,
// each with a bitmap of 64 extents and the values of those that exist.
type Table[T comparable] struct {
	nodes [][]leaf[T] // no node and no leaf is empty
}

type leaf[T comparable] struct {
	first   Index // a multiple of leafExtents
	present uint64
	values  []T
}

// position returns where the value of extent i is or belongs, and its bit.
func (l *leaf[T]) position(i Index) (at int, bit uint64) {
	bit = 1 << (i - l.first)
	return bits.OnesCount64(l.present & (bit - 1)), bit
}

// search returns where the leaf of extent i is, or belongs. The table must not be empty.
func (t *Table[T]) search(i Index) (node, at int, found bool) {
	first := i - i%leafExtents
	node = sort.Search(len(t.nodes)-1, func(n int) bool { return t.nodes[n][len(t.nodes[n])-1].first >= first })
	leaves := t.nodes[node]
	at = sort.Search(len(leaves), func(n int) bool { return leaves[n].first >= first })
	return node, at, at < len(leaves) && leaves[at].first == first
}

// Get returns the value of extent i.
func (t *Table[T]) Get(i Index) (v T) {
	if len(t.nodes) == 0 {
		return v
	}
	if node, at, found := t.search(i); found {
		l := &t.nodes[node][at]
		if n, bit := l.position(i); l.present&bit != 0 {
			return l.values[n]
		}
	}
	return v
}

// Set gives extent i the value v.
func (t *Table[T]) Set(i Index, v T) {
	var hole T
	if v == hole {
		t.remove(i)
		return
	}
	l := t.reach(i)
	if n, bit := l.position(i); l.present&bit != 0 {
		l.values[n] = v
	} else {
		l.present, l.values = l.present|bit, slices.Insert(l.values, n, v)
	}
}

// reach returns the leaf of extent i, which it adds if need be.
func (t *Table[T]) reach(i Index) *leaf[T] {
	fresh := leaf[T]{first: i - i%leafExtents}
	if len(t.nodes) == 0 {
		t.nodes = [][]leaf[T]{{fresh}}
	}
	node, at, found := t.search(i)
	if found {
		return &t.nodes[node][at]
	}
	if leaves := t.nodes[node]; len(leaves) == maxNodeLeaves {
		t.nodes = slices.Insert(t.nodes, node+1, slices.Clone(leaves[maxNodeLeaves/2:]))
		t.nodes[node] = slices.Clone(leaves[:maxNodeLeaves/2])
		node, at, _ = t.search(i)
	}
	t.nodes[node] = slices.Insert(t.nodes[node], at, fresh)
	return &t.nodes[node][at]
}

func (t *Table[T]) remove(i Index) {
	var hole T
	if t.Get(i) == hole {
		return
	}
	node, at, _ := t.search(i)
	l := &t.nodes[node][at]
	n, bit := l.position(i)
	if l.present, l.values = l.present&^bit, cut(l.values, n, n+1); l.present == 0 {
		t.nodes[node] = cut(t.nodes[node], at, at+1)
	}
	if len(t.nodes[node]) == 0 {
		t.nodes = cut(t.nodes, node, node+1)
	}
}

// cut is slices.Delete, and gives memory back once most of it is unused.
func cut[E any](s []E, from, to int) []E {
	if s = slices.Delete(s, from, to); len(s) <= cap(s)/4 {
		return append([]E(nil), s...)
	}
	return s
}

// Truncate turns every extent from index count on into a hole.
func (t *Table[T]) Truncate(count Index) {
	if len(t.nodes) == 0 {
		return
	}
	node, at, found := t.search(count)
	if found {
		l := &t.nodes[node][at]
		n, bit := l.position(count)
		if l.present, l.values = l.present&(bit-1), cut(l.values, n, len(l.values)); n > 0 {
			at++
		}
	}
	if t.nodes[node] = cut(t.nodes[node], at, len(t.nodes[node])); at > 0 {
		node++
	}
	t.nodes = cut(t.nodes, node, len(t.nodes))
}

// From yields the extents from index first on that are not holes, in order.
// The table may be changed meanwhile.
func (t *Table[T]) From(first Index) iter.Seq2[Index, T] {
	return func(yield func(Index, T) bool) {
		for next := first; ; {
			l := t.leafFrom(next)
			if l == nil {
				return
			}
			next = max(next, l.first)
			rest := l.present >> (next - l.first)
			if rest == 0 {
				next = l.first + leafExtents
				continue
			}
			next += Index(bits.TrailingZeros64(rest))
			if n, _ := l.position(next); !yield(next, l.values[n]) {
				return
			}
			next++
		}
	}
}

// leafFrom returns the leaf of extent i, or else the next one, or nil.
func (t *Table[T]) leafFrom(i Index) *leaf[T] {
	if len(t.nodes) > 0 {
		if node, at, _ := t.search(i); at < len(t.nodes[node]) {
			return &t.nodes[node][at]
		}
	}
	return nil
}

package layout

import (
	"maps"
	"runtime"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// walk lists the extents that cover size bytes, straight from the definition.
func walk(l Layout, size int64) (extents []Extent) {
	length := UnitSize << l.Low
	for offset := int64(0); offset < size; {
		extents = append(extents, Extent{Index(len(extents)), offset, length})
		offset += int64(length)
		if len(extents) > 1 && length < UnitSize<<l.High {
			length *= 2
		}
	}
	return extents
}

func TestAgreesWithNaiveWalkForAllExponents(t *testing.T) {
	for high := range uint8(MaxExponent + 1) {
		for low := range high + 1 {
			l := Layout{low, high}
			for _, want := range walk(l, 5*MaxExtentSize) {
				if got := l.Extent(want.Index); got != want {
					t.Fatalf("%v.Extent(%d) = %v, want %v", l, want.Index, got, want)
				}
				for unit := want.Offset; unit < want.Offset+int64(want.Length); unit += UnitSize {
					for _, offset := range []int64{unit, unit + 1, unit + UnitSize - 1} {
						if got := l.At(offset); got != want {
							t.Fatalf("%v.At(%d) = %v, want %v", l, offset, got, want)
						}
						if got := l.Count(offset + 1); got != want.Index+1 {
							t.Fatalf("%v.Count(%d) = %d, want %d", l, offset+1, got, want.Index+1)
						}
					}
				}
			}
		}
	}
}

func TestKnownValues(t *testing.T) {
	l := Layout{0, 8}
	for unit, want := range map[int64]Index{0: 0, 1: 1, 2: 2, 3: 2, 4: 3, 255: 8, 256: 9, 512: 10} {
		if got := l.At(unit * UnitSize).Index; got != want {
			t.Errorf("unit %d is in extent %d, want %d", unit, got, want)
		}
	}
	if got := l.Count(0); got != 0 {
		t.Errorf("an empty file has %d extents", got)
	}
	if got := l.Count(MaxFileSize); got != 1<<30+8 {
		t.Errorf("the largest file has %d extents", got)
	}
	for size, low := range map[int64]uint8{0: 0, 4096: 0, 4097: 1, 8193: 2, 1 << 19: 7, 1<<19 + 1: 8, MaxFileSize: 8} {
		if got := ForSize(size); got != (Layout{low, 8}) {
			t.Errorf("ForSize(%d) = %v, want low %d", size, got, low)
		}
	}
	if (Layout{3, 2}).Valid() || (Layout{0, 9}).Valid() || !l.Valid() {
		t.Error("Valid is wrong")
	}
}

func TestSpansCoverTheRange(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		l := Layout{High: rapid.Uint8Range(0, MaxExponent).Draw(t, "high")}
		l.Low = rapid.Uint8Range(0, l.High).Draw(t, "low")
		offset := rapid.Int64Range(0, 3<<20).Draw(t, "offset")
		end := offset + rapid.Int64Range(0, 3<<20).Draw(t, "length")
		var want []Span
		for _, e := range walk(l, end) {
			if from, to := max(offset, e.Offset), min(end, e.Offset+int64(e.Length)); from < to {
				want = append(want, Span{e.Index, int(from - e.Offset), int(to - from)})
			}
		}
		if got := slices.Collect(l.Spans(offset, end-offset)); !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}

func TestTableAgreesWithMap(t *testing.T) {
	const fanout = 1024
	digit := rapid.SampledFrom([]Index{0, 1, 2, leafExtents - 1, leafExtents, fanout - 1})
	index := rapid.Custom(func(t *rapid.T) Index {
		return (digit.Draw(t, "top")*fanout+digit.Draw(t, "mid"))*fanout + digit.Draw(t, "leaf")
	})
	rapid.Check(t, func(t *rapid.T) {
		var table Table[int]
		model := map[Index]int{}
		t.Repeat(map[string]func(*rapid.T){
			"set": func(t *rapid.T) {
				i, v := index.Draw(t, "i"), rapid.IntRange(0, 9).Draw(t, "v")
				table.Set(i, v)
				model[i] = v
			},
			"scatter": func(t *rapid.T) { // over enough leaves to split nodes, or to empty them
				first, v := index.Draw(t, "first"), rapid.IntRange(0, 1).Draw(t, "v")
				for n := range Index(maxNodeLeaves + 44) {
					i := first + n*7%(maxNodeLeaves+44)*leafExtents
					table.Set(i, v)
					model[i] = v
				}
			},
			"truncate": func(t *rapid.T) {
				count := index.Draw(t, "count")
				table.Truncate(count)
				maps.DeleteFunc(model, func(i Index, _ int) bool { return i >= count })
			},
			"": func(t *rapid.T) {
				first := index.Draw(t, "first")
				if got := table.Get(first); got != model[first] {
					t.Fatalf("Get(%d) = %d, want %d", first, got, model[first])
				}
				want := maps.Clone(model)
				maps.DeleteFunc(want, func(i Index, v int) bool { return i < first || v == 0 })
				if got := maps.Collect(table.From(first)); !maps.Equal(got, want) {
					t.Fatalf("From(%d) = %v, want %v", first, got, want)
				}
			},
		})
	})
}

func TestATablesMemoryFollowsTheExtentsThatExist(t *testing.T) {
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	for _, c := range []struct {
		stride, written, kept Index
		bytesEach             int64
	}{{1, 4096, 4096, 18}, {1 << 20, 16, 16, 80}, {1023, 4096, 4096, 80}, {1, 4096, 4, 80}} {
		tables, before := make([]Table[[2]int64], 256), heap()
		for n := range tables {
			for i := range c.written {
				tables[n].Set((i+1)*c.stride-1, [2]int64{1})
			}
			tables[n].Truncate(c.kept * c.stride)
		}
		if each := (heap() - before) / int64(len(tables)) / int64(c.kept); each > c.bytesEach {
			t.Errorf("%+v: %d bytes for each extent", c, each)
		}
		runtime.KeepAlive(tables)
	}
}

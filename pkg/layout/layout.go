// Package layout cuts a file into power-length extents.
//
// A file is counted in 4 KiB units and stores two exponents, Low <= High. Its
// extents are 2^Low, 2^Low, 2^(Low+1), ..., 2^(High-1) units long, and 2^High
// from there on. Offsets and lengths follow by arithmetic, so none are stored.
package layout

import (
	"iter"
	"math/bits"
)

const (
	// UnitSize is the length in bytes of the smallest extent.
	UnitSize = 1 << unitShift
	// MaxExponent is the largest value of Low and High.
	MaxExponent = 8
	// MaxExtentSize is the length in bytes of the largest extent.
	MaxExtentSize = UnitSize << MaxExponent
	// MaxFileSize is 1 PiB.
	MaxFileSize int64 = 1 << 50

	unitShift = 12
)

// Index numbers the extents of a file from zero.
type Index int64

// Layout is the pair of exponents that fixes every extent of a file.
// Low == High gives extents of one length.
type Layout struct {
	Low, High uint8
}

// Extent is a range of a file, in bytes, that is stored as one block.
type Extent struct {
	Index  Index
	Offset int64
	Length int
}

// Span is the part of a byte range that lies in one extent.
type Span struct {
	Index  Index
	Start  int // from the beginning of the extent
	Length int
}

// ForSize returns the layout with the shortest first extent that holds size
// bytes, so that a file of up to MaxExtentSize is a single extent.
func ForSize(size int64) Layout {
	lastUnit := max(size-1, 0) >> unitShift
	return Layout{Low: uint8(min(bits.Len64(uint64(lastUnit)), MaxExponent)), High: MaxExponent}
}

// Valid reports whether Low <= High <= MaxExponent. The other methods need that.
func (l Layout) Valid() bool { return l.Low <= l.High && l.High <= MaxExponent }

// At returns the extent that holds the byte at offset, which must not be negative.
func (l Layout) At(offset int64) Extent {
	switch unit := offset >> unitShift; {
	case unit < 1<<l.Low:
		return l.Extent(0)
	case unit < 1<<l.High:
		return l.Extent(Index(bits.Len64(uint64(unit)) - int(l.Low)))
	default:
		return l.Extent(Index(unit>>l.High) + Index(l.High-l.Low))
	}
}

// Extent returns extent number i.
func (l Layout) Extent(i Index) Extent {
	switch doublings := Index(l.High - l.Low); {
	case i == 0:
		return Extent{Length: UnitSize << l.Low}
	case i <= doublings:
		// Each doubling extent is as long as all those before it.
		length := UnitSize << (Index(l.Low) + i - 1)
		return Extent{Index: i, Offset: int64(length), Length: length}
	default:
		length := UnitSize << l.High
		return Extent{Index: i, Offset: int64(i-doublings) * int64(length), Length: length}
	}
}

// Count returns how many extents a file of size bytes has, holes included.
// Truncating to size frees the extents from that index on.
func (l Layout) Count(size int64) Index {
	if size <= 0 {
		return 0
	}
	return l.At(size-1).Index + 1
}

// Spans splits length bytes from offset at the borders of extents.
func (l Layout) Spans(offset, length int64) iter.Seq[Span] {
	return func(yield func(Span) bool) {
		for at, end := offset, offset+length; at < end; {
			e := l.At(at)
			start := int(at - e.Offset)
			n := min(int64(e.Length-start), end-at)
			if !yield(Span{Index: e.Index, Start: start, Length: int(n)}) {
				return
			}
			at += n
		}
	}
}

package fileio

import "syscall"

// seekSparse returns the first offset from there on that lies in data, or else in a hole.
func (v *view) seekSparse(offset int64, toData bool) (int64, error) {
	// Changes that are not committed are not in the table of blocks, and a
	// file that only appends has not loaded all of that table.
	allData := v.pending() || !v.flags.readable()
	switch {
	case offset < 0 || offset >= v.size():
		return 0, syscall.ENXIO
	case allData && toData:
		return offset, nil
	case allData:
		return v.size(), nil
	case toData:
		return v.body.nextData(offset)
	}
	return v.body.nextHole(offset), nil
}

func (b *contents) nextData(offset int64) (int64, error) {
	for i, ref := range b.blocks.From(b.layout.At(offset).Index) {
		if start := b.layout.Extent(i).Offset; offset < start+int64(ref.Length) {
			return max(offset, start), nil
		}
	}
	return 0, syscall.ENXIO
}

// nextHole counts the end of the file as a hole, and so the rest of an extent whose block is short.
func (b *contents) nextHole(offset int64) int64 {
	for i, ref := range b.blocks.From(b.layout.At(offset).Index) {
		start := b.layout.Extent(i).Offset
		if start > offset {
			break
		}
		offset = max(offset, start+int64(ref.Length))
	}
	return min(offset, b.size)
}

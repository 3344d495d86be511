package flatlfs

import (
	"bytes"
	"reflect"
	"slices"
	"testing"

	"github.com/flatdfs/flatdfs/internal/checksum"
)

// sealed gives fuzzed bytes a valid checksum, so that they reach the rest of a decoder.
func sealed(data []byte, magic string) []byte {
	page := make([]byte, pageSize)
	copy(page, data)
	sealPage(page, magic)
	return page
}

func fuzzedDisk() *superblock {
	g, _ := planGeometry(MinDeviceSize).grown(2 * MinDeviceSize)
	g.overflow = []slotPair{{1, 5}, {2, 4}}
	return &superblock{disk: 1, generation: 1, geometry: g}
}

func FuzzSuperblock(f *testing.F) {
	page := make([]byte, pageSize)
	fuzzedDisk().encode(page)
	f.Add(page[:overflowAt+12], page[:200])
	f.Fuzz(func(t *testing.T, a, b []byte) {
		a, b = sealed(a, superblockMagic), sealed(b, superblockMagic)
		sb, err := chooseSuperblock(a, b)
		other, otherErr := chooseSuperblock(b, a)
		if (err == nil) != (otherErr == nil) || other.sequence != sb.sequence {
			t.Fatalf("the choice depends on the order: %v, %v", err, otherErr)
		}
		if err != nil {
			return
		}
		last := int(sb.fixedPages() - 1)
		if sb.tablePage(head, last) >= sb.slotsEnd() || sb.slotsEnd() > sb.tablePage(tail, 0) ||
			sb.tablePage(tail, last) >= sb.lastPage() || sb.tablePage(head, int(sb.tablePages()-1)) >= sb.slotsEnd() {
			t.Fatalf("parts overlap: %+v", sb)
		}
		sb.encode(a)
		if again, err := decodeSuperblock(a); err != nil || !reflect.DeepEqual(again, sb) {
			t.Fatalf("%+v became %+v (%v)", sb, again, err)
		}
	})
}

func FuzzTablePage(f *testing.F) {
	sb, page := fuzzedDisk(), make([]byte, pageSize)
	at := sb.slotsStart().address()
	seed := tablePage{newEntry(7, at, MaxBlockSize, 9), newEntry(8, at+1, 200, 9), newEntry(9, at+64, UnitSize, 9)}
	seed.encode(page, sb, 0)
	f.Add(page[:120])
	f.Fuzz(func(t *testing.T, data []byte) {
		var first, second tablePage
		page := sealed(data, tableMagic)
		if _, ok := first.decode(page, sb, 0); !ok {
			return
		}
		first.encode(page, sb, 0)
		outside := func(e entry) bool { return e.used() && !sb.holds(e.start(), e.length()) }
		if _, ok := second.decode(page, sb, 0); !ok || first != second || slices.ContainsFunc(first[:], outside) {
			t.Fatal("an entry changes on its way, or points outside the slots")
		}
	})
}

// FuzzLog opens a disk whose log starts with the fuzzed pages.
func FuzzLog(f *testing.F) {
	dev := newSimDevice(MinDeviceSize)
	d, err := load(&medium{Device: dev}, ErrBlank)
	must(f, err)
	img, sb, page := dev.flushed(), d.checkpointer.last, make([]byte, pageSize)
	record := func(at lsn, changes ...change) []byte {
		encodeRecord(page, sb.disk, sb.generation, at, changes, 1)
		return slices.Clone(page[:150])
	}
	e := newEntry(7, sb.slotsStart().address(), 0, 0)
	f.Add(record(0, change{0, e}), record(1, change{0, e}, change{1, e}))
	f.Fuzz(func(t *testing.T, a, b []byte) {
		img := slices.Clone(img)
		for n, data := range [][]byte{a, b} {
			page := sealed(data, logMagic)
			le.PutUint64(page[8:], uint64(sb.disk)) // which differs in each process
			img[sb.logPage(lsn(n))] = (*[pageSize]byte)(sealed(page, logMagic))
		}
		dev := simDeviceOf(img)
		first, err := load(&medium{Device: dev})
		must(t, err)
		second, err := load(&medium{Device: dev})
		if must(t, err); first.Stats() != second.Stats() {
			t.Fatalf("opened as %+v, and then as %+v", first.Stats(), second.Stats())
		}
	})
}

// FuzzBlock flips one bit of a stored block: a read either fails or is right.
func FuzzBlock(f *testing.F) {
	f.Add(uint32(3*UnitSize+5), uint32(UnitSize), uint8(1))
	f.Fuzz(func(t *testing.T, length, flip uint32, unit uint8) {
		data := contentOf(1, 1+int(length%MaxBlockSize))
		sums := checksum.Units(data)
		e, first := newEntry(1, pageSize, len(data), blockSum(sums)), int(unit)%len(sums)
		stored := make([]byte, storedPages(len(data))*pageSize)
		encodeBlock(stored, e, data, sums)
		at := int(flip) % len(stored)
		stored[at] ^= 1
		from, to := e.storedRange(first, len(sums))
		got, _, ok := decodeUnits(stored[from:to], e, first)
		if ok == (from <= at && at < to) || ok && !bytes.Equal(got, data[first*UnitSize:]) {
			t.Fatalf("a flip at %d, read from %d to %d: ok is %v", at, from, to, ok)
		}
	})
}

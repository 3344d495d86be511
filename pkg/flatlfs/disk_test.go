package flatlfs

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/flatdfs/flatdfs/internal/checksum"
)

var loopSectors = flag.Int("loop", 0, "run on loop devices with sectors of this many bytes (needs root)")

// realDevice is a sparse file or, with -loop, a loop device over one.
type realDevice struct {
	t             *testing.T
	path, backing string
}

func run(t *testing.T, name string, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.Command(name, args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %v: %v\n%s", name, args, err, &stderr)
	}
	return strings.TrimSpace(string(out))
}

func newRealDevice(t *testing.T, size int64) realDevice {
	t.Parallel()
	r := realDevice{t: t, backing: filepath.Join(t.TempDir(), "disk")}
	must(t, createSparse(r.backing, size))
	if r.path = r.backing; *loopSectors != 0 {
		r.path = run(t, "losetup", "--find", "--show", "--direct-io=on",
			"--sector-size", fmt.Sprint(*loopSectors), r.backing)
		t.Cleanup(func() { run(t, "losetup", "--detach", r.path) })
	}
	return r
}

func (r realDevice) open() *Disk {
	dev, err := OpenDevice(r.path, 0)
	must(r.t, err)
	return open(r.t, dev)
}

func (r realDevice) resize(size int64) {
	if must(r.t, os.Truncate(r.backing, size)); *loopSectors != 0 {
		run(r.t, "losetup", "--set-capacity", r.path)
	}
}

func eventually(t *testing.T, what string, ok func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !ok(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still waiting for %s", what)
		}
	}
}

func readAsync(d *Disk, id BlockID, offset, length int) (u Units, err error) {
	done := make(chan struct{})
	d.ReadAsync(id, offset, length, func(units Units, readErr error) { u, err = units, readErr; close(done) })
	<-done
	return u, err
}

func checkRanges(t *testing.T, d *Disk, want blocks) {
	r := rand.New(rand.NewPCG(1, 1))
	for id, length := range want {
		for range 8 {
			offset, p := r.IntN(length+2), make([]byte, 1+r.IntN(2*UnitSize))
			expected := contentOf(id, length)[min(offset, length):min(offset+len(p), length)]
			n, err := d.ReadAt(id, p, offset)
			if !bytes.Equal(p[:n], expected) || errors.Is(err, io.EOF) != (n < len(p)) {
				t.Fatalf("%d bytes at %d of %d: got %d, %v", len(p), offset, length, n, err)
			}
			u, err := readAsync(d, id, offset, len(p))
			if must(t, err); !checksum.Match(u.Data, u.Sums) || !bytes.HasPrefix(u.Data[offset-u.Offset:], expected) {
				t.Fatalf("%d bytes at %d of %d differ when read asynchronously", len(p), offset, length)
			}
			u.Release()
		}
	}
}

func edgeSizes() blocks {
	want := blocks{0: 0, 1: 1, 1<<64 - 1: MaxBlockSize}
	for _, edge := range []int{
		pageSize, 1 << shortBits, UnitSize, 2 * UnitSize, gatherLimit, MaxBlockSize - 64, MaxBlockSize - 1,
	} {
		maps.Copy(want, blocks{BlockID(edge - 1): edge - 1, BlockID(edge): edge, BlockID(edge + 1): edge + 1})
	}
	return want
}

func TestBlocksAndRangesSurviveReopening(t *testing.T) {
	dev, want := newRealDevice(t, 40<<20+12345), edgeSizes() // no multiple of anything
	d := dev.open()
	must(t, errors.Join(want.write(d), d.Write(5, nil), d.Delete(5, 6), d.Join(42)))
	_, err := OpenPath(dev.path, 0)
	wantError(t, err, ErrBusy)

	must(t, d.Write(1, contentOf(1, 1)))
	wantError(t, d.Write(1, []byte("other")), ErrExists)
	wantError(t, d.Write(9, make([]byte, MaxBlockSize+1)), ErrInvalid)
	d.WriteAsync(Block{ID: 9, Data: []byte("flipped"), Sums: []uint32{1}}, func(err error) {
		wantError(t, err, ErrDamaged)
	})
	must(t, d.Close())
	wantError(t, d.Write(9, nil), ErrClosed)

	d = dev.open()
	want.exactlyIn(t, d)
	checkRanges(t, d, want)
	_, err = d.Read(5)
	wantError(t, err, ErrNotFound)
	if wantError(t, d.Join(43), ErrForeign); d.Cluster() != 42 {
		t.Errorf("the disk belongs to %v", d.Cluster())
	}
}

// fill writes blocks until there is no room, and adds them to want.
func fill(t *testing.T, d *Disk, want blocks, first BlockID, length int) {
	var mu sync.Mutex
	var full atomic.Bool
	var g opGroup
	for id := first; !full.Load(); id++ {
		done := g.add()
		d.WriteAsync(Block{ID: id, Data: contentOf(id, length)}, func(err error) {
			mu.Lock()
			defer mu.Unlock()
			if err == nil {
				want[id] = length
			}
			full.Store(full.Load() || err != nil)
			done(err)
		})
	}
	wantError(t, g.wait(), ErrNoSpace)
}

func TestAFullDeviceGoesOnAndCompactsForLargeBlocks(t *testing.T) {
	size := int64(128 << 20)
	if *loopSectors != 0 {
		size = 1 << 30
	}
	dev, want := newRealDevice(t, size), blocks{}
	d := dev.open()
	fill(t, d, want, 1, pageSize)
	if s := d.Stats(); s.UsedBytes != s.CapacityBytes {
		t.Errorf("the table ran out before the pages: %+v", s)
	}
	half := want.ids()
	rand.New(rand.NewPCG(1, 1)).Shuffle(len(half), func(i, j int) { half[i], half[j] = half[j], half[i] })
	half = half[:len(half)/2]
	must(t, d.Delete(half...))
	for _, id := range half {
		delete(want, id)
	}

	// Readers must not notice that their blocks move.
	stop, readers, small := make(chan struct{}), new(sync.WaitGroup), want.ids()
	readers.Go(func() {
		for i := 0; ; i++ {
			select {
			case <-stop:
				return
			default:
			}
			data, err := d.Read(small[i%len(small)])
			if err != nil || !bytes.Equal(data, contentOf(small[i%len(small)], pageSize)) {
				t.Errorf("a read during compaction: %v", err)
				return
			}
		}
	})
	fill(t, d, want, 1<<32, MaxBlockSize)
	close(stop)
	readers.Wait()

	data := 0
	for _, length := range want {
		data += length
	}
	if t.Logf("data fills %.1f %% of the device", 100*float64(data)/float64(size)); int64(data) < size*90/100 {
		t.Fail()
	}
	must(t, d.Close())
	want.exactlyIn(t, dev.open())
}

func TestBlocksOfJustOverHalfASlotWasteLittle(t *testing.T) {
	d, want := newRealDevice(t, 64<<20).open(), blocks{}
	if fill(t, d, want, 1, 530<<10); d.Stats().UsedBytes < d.Stats().CapacityBytes*95/100 {
		t.Errorf("%+v", d.Stats())
	}
}

func TestAnEnlargedDeviceIsUsed(t *testing.T) {
	dev, want := newRealDevice(t, MinDeviceSize), blocks{}
	d := dev.open()
	for i, size := range []int64{12 << 20, 30 << 20, 33 << 20} {
		fill(t, d, want, BlockID(i)<<32, pageSize)
		before := d.Stats().CapacityBytes
		if dev.resize(size); i == 1 {
			must(t, d.Close())
			d = dev.open()
		}
		eventually(t, "growth", func() bool { return d.Stats().CapacityBytes > before })
	}
	fill(t, d, want, 9<<32, pageSize)
	if d.Stats().UsedBytes != d.Stats().CapacityBytes || d.Stats().UsedBytes < 26<<20 {
		t.Errorf("%+v", d.Stats())
	}
	must(t, d.Close())

	// The tail has moved to the new end, and must be enough by itself to open the disk.
	raw, err := OpenDevice(dev.path, 0)
	must(t, err)
	zeros := getBuffer(int(d.geometry.slotsStart().offset()))
	clear(*zeros)
	_, err = raw.WriteAt(*zeros, 0)
	putBuffer(zeros)
	must(t, err)
	want.exactlyIn(t, open(t, raw))
}

func TestFreedSpaceIsCompactedAndDiscardedInTheBackground(t *testing.T) {
	t.Parallel()
	dev, want := newSimDevice(128<<20), sameSize(0, 80*16, UnitSize)
	d := open(t, dev)
	must(t, want.write(d))
	var doomed []BlockID
	for id := range want {
		if id%8 != 0 {
			doomed = append(doomed, id)
			delete(want, id)
		}
	}
	must(t, d.Delete(doomed...))
	eventually(t, "the device to hold a third of what it did", func() bool {
		pages := 0
		dev.with(func() {
			for _, page := range dev.visible {
				if page != nil {
					pages++
				}
			}
		})
		return pages*pageSize < 27<<20
	})
	want.exactlyIn(t, d)
}

func TestReadsTakeOneIOAndABatchSharesItsWrites(t *testing.T) {
	t.Parallel()
	dev := newSimDevice(16 << 20)
	d := open(t, dev)
	must(t, d.Write(1000, contentOf(1000, MaxBlockSize)))
	var reads, readPages, dataWrites int
	dev.with(func() {
		dev.fault = func(kind ioKind, at pageNo, pages int) error {
			if kind == ioRead {
				reads, readPages = reads+1, readPages+pages
			} else if kind == ioWrite && at >= d.geometry.slotsStart() && at < d.geometry.slotsEnd() {
				dataWrites++
			}
			return nil
		}
	})
	_, errWhole := d.Read(1000)
	_, errPart := d.ReadAt(1000, make([]byte, 10), 500_000)
	if must(t, errors.Join(errWhole, errPart)); reads != 2 || readPages > slotPages+UnitSize/pageSize+2 {
		t.Errorf("%d reads of %d pages", reads, readPages)
	}

	var g opGroup
	dev.with(func() { // the first write waits for the device, and the rest for it
		for id := range BlockID(200) {
			d.WriteAsync(Block{ID: id, Data: contentOf(id, pageSize)}, g.add())
		}
	})
	if must(t, g.wait()); dataWrites > 2 || d.Stats().UsedBytes != int64(storedSize(MaxBlockSize))+200*pageSize {
		t.Errorf("%d writes, %+v", dataWrites, d.Stats())
	}
}

func TestA100GiBDeviceIs97PercentUsable(t *testing.T) {
	if capacity, err := Capacity(100 << 30); err != nil || capacity/slotPages*(slotPages-1) < 97<<30 {
		t.Errorf("%d bytes, %v", capacity, err)
	}
}

// pretend enters a block into a disk that has no device.
func pretend(d *Disk, id BlockID, length int) entryNo {
	d.table.rewind()
	no, _ := d.table.claim()
	o := &op{id: id, data: noise[:length], sums: []uint32{0}}
	d.space.place(fresh, []*op{o})
	d.apply(change{no, o.entry})
	return no
}

// The emptiest slots here have the end of a block that is too large to move.
func TestCompactionLooksPastSlotsThatItCannotEmpty(t *testing.T) {
	d := newDisk(nil, superblock{geometry: planGeometry(1 << 30)})
	var doomed []entryNo
	for id := range BlockID(1000) {
		length, every := 1000<<10, BlockID(2)
		if id >= 600 {
			length, every = UnitSize, 4
		}
		if no := pretend(d, id, length); id%every == 0 {
			doomed = append(doomed, no)
		}
	}
	for _, no := range doomed {
		d.apply(change{no: no})
	}
	if !slices.ContainsFunc(d.chooseVictims(urgentBytes, 1), func(v *victim) bool { return v.bytes <= urgentBytes }) {
		t.Error("no slot that can be emptied is found")
	}
}

func TestIndexAgreesWithMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		d, model := newDisk(nil, superblock{geometry: planGeometry(1 << 30)}), map[BlockID]entryNo{}
		for range 5000 {
			id := BlockID(r.IntN(3000))
			no, e := d.index.find(id)
			if want, ok := model[id]; ok != e.used() || ok && (no != want || e.id() != id) {
				t.Fatalf("block %d: found entry %d, want %d", id, no, want)
			}
			if delete(model, id); e.used() {
				d.apply(change{no: no})
				continue
			}
			model[id] = pretend(d, id, 1)
		}
	})
}

// metadataOnly forgets what blocks hold, so that ten million take little room.
type metadataOnly struct {
	Device
	g geometry
}

func (m metadataOnly) Flush() error { return nil }

func (m metadataOnly) WriteAt(p []byte, offset int64) (int, error) {
	if offset >= m.g.slotsStart().offset() && offset < m.g.slotsEnd().offset() {
		return len(p), nil
	}
	return m.Device.WriteAt(p, offset)
}

// BenchmarkIndex reports the whole heap of a disk with ten million blocks, and the time to open it.
func BenchmarkIndex(b *testing.B) {
	const count, size = 10_000_000, 48 << 30
	path := filepath.Join(b.TempDir(), "disk")
	heap := func() float64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.GC() // the second empties the pools
		runtime.ReadMemStats(&m)
		return float64(m.HeapInuse)
	}
	reopen := func() *Disk {
		dev, err := OpenDevice(path, size)
		must(b, err)
		d, err := Open(metadataOnly{dev, planGeometry(size)})
		must(b, err)
		return d
	}
	empty, d := heap(), reopen()
	var g opGroup
	for id := range BlockID(count) {
		d.WriteAsync(Block{ID: id, Data: noise[:1]}, g.add())
	}
	must(b, errors.Join(g.wait(), d.Close()))
	for b.Loop() {
		d = reopen()
		must(b, d.Close())
	}
	b.ReportMetric((heap()-empty)/float64(d.Stats().Blocks), "B/block")
}

package flatlfs

import (
	"bytes"
	"errors"
	"maps"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func open(t testing.TB, dev Device) *Disk {
	t.Helper()
	d, err := Open(dev)
	must(t, err)
	t.Cleanup(func() { _ = d.Close() })
	return d
}

type blocks map[BlockID]int // lengths

func sameSize(first, count BlockID, length int) blocks {
	b := blocks{}
	for id := range count {
		b[first+id] = length
	}
	return b
}

func (b blocks) ids() []BlockID { return slices.Sorted(maps.Keys(b)) }

func (b blocks) write(d interface{ WriteAsync(Block, func(error)) }) error {
	var g opGroup
	for _, id := range b.ids() {
		d.WriteAsync(Block{ID: id, Data: contentOf(id, b[id])}, g.add())
	}
	return g.wait()
}

func (b blocks) in(t testing.TB, d interface{ Read(BlockID) ([]byte, error) }) {
	t.Helper()
	for id, length := range b {
		if data, err := d.Read(id); err != nil || !bytes.Equal(data, contentOf(id, length)) {
			t.Fatalf("block %d does not read back: %v", id, err)
		}
	}
}

func (b blocks) exactlyIn(t testing.TB, d *Disk) {
	t.Helper()
	if b.in(t, d); d.Stats().Blocks != int64(len(b)) {
		t.Fatalf("the disk has %d blocks, want %d", d.Stats().Blocks, len(b))
	}
}

// busyImage is a disk whose power was cut while idle, with blocks in its table and more in its log.
func busyImage(t *testing.T) (image, geometry, blocks) {
	dev := newSimDevice(16 << 20)
	d, want := open(t, dev), sameSize(1, 400, 100)
	must(t, want.write(d))
	want[0] = 0 // so that the next record's echo holds only this block
	must(t, errors.Join(d.Write(0, nil), d.checkpoint()))
	d.checkpointer.mu.Lock() // the rest stays in the log
	defer d.checkpointer.mu.Unlock()
	for round := range BlockID(6) {
		more := sameSize(1000*(round+1), 1+round/5*200, 5000)
		// They wait for the device together, and so make few records.
		var g opGroup
		dev.with(func() {
			for _, id := range more.ids() {
				d.WriteAsync(Block{ID: id, Data: contentOf(id, more[id])}, g.add())
			}
		})
		must(t, errors.Join(g.wait(), d.Delete(round+1)))
		maps.Copy(want, more)
		delete(want, round+1)
	}
	for !endsInEchoes(dev.flushed()) {
		time.Sleep(echoDelay / 4)
	}
	return dev.flushed(), d.geometry, want
}

func endsInEchoes(img image) bool {
	sb, _ := decodeSuperblock(img[0][:])
	var last logPage
	for n := range lsn(sb.logPages) {
		if p, ok := decodeLogPage(img[sb.logPage(n)][:], &sb); ok && p.lsn >= last.lsn {
			last = p
		}
	}
	return last.echoes == len(last.changes)
}

func (img image) damaged(pages ...pageNo) image {
	img = slices.Clone(img)
	for _, at := range pages {
		var page [pageSize]byte
		if img[at] != nil {
			page = *img[at]
		}
		page[100] ^= 1
		img[at] = &page
	}
	return img
}

func (img image) zeroed(from, to pageNo) image {
	img = slices.Clone(img)
	clear(img[from:to])
	return img
}

func TestAnyOneDamagedOrUnreadableMetadataPageIsMended(t *testing.T) {
	t.Parallel()
	img, g, want := busyImage(t)
	for at := range pageNo(g.devicePages) {
		if at >= g.slotsStart() && at < g.slotsEnd() || img[at] == nil {
			continue
		}
		dev := simDeviceOf(img.damaged(at))
		d := open(t, dev)
		if want.exactlyIn(t, d); d.Recovery().LostPages > 0 || d.Recovery().LostLog {
			t.Errorf("page %d: %+v", at, d.Recovery())
		}
		must(t, d.Close())
		if r, err := Inspect(dev); err != nil || r.Recovery != (Recovery{}) {
			t.Errorf("page %d was not mended: %+v, %v", at, r.Recovery, err)
		}
		if at >= g.ringStart() && at < g.slotsStart() {
			continue
		}
		dev = simDeviceOf(slices.Clone(img))
		dev.fault = func(kind ioKind, first pageNo, pages int) error {
			if kind == ioRead && first <= at && at < first+pageNo(pages) {
				return syscall.EIO
			}
			return nil
		}
		want.exactlyIn(t, open(t, dev))
	}
}

func TestWhatCannotBeMendedIsNamedAndHidesNothingElse(t *testing.T) {
	t.Parallel()
	img, g, want := busyImage(t)
	d := open(t, simDeviceOf(img.damaged(g.tablePage(head, 1), g.tablePage(tail, 1))))
	if lost := int64(len(want)) - d.Stats().Blocks; d.Recovery().LostPages != 1 || lost != entriesPerPage {
		t.Errorf("both copies of a table page: %d blocks lost, %+v", lost, d.Recovery())
	}

	sb, err := decodeSuperblock(img[0][:])
	must(t, err)
	var naming []pageNo // the pages that hold block 2000: its record's, and the next one's
	for n := range lsn(g.logPages) {
		namesBlock := func(c change) bool { return c.entry.id() == 2000 }
		if p, _ := decodeLogPage(img[g.logPage(n)][:], &sb); slices.ContainsFunc(p.changes, namesBlock) {
			naming = append(naming, g.logPage(n))
		}
	}
	d = open(t, simDeviceOf(img.damaged(naming...)))
	if _, ok := d.Size(2000); ok || d.Recovery().LostPages == 0 {
		t.Errorf("a record and its echo: %+v", d.Recovery())
	}
	sameSize(6000, 201, 5000).in(t, d)

	if d = open(t, simDeviceOf(img.zeroed(0, g.slotsStart()))); !d.Recovery().LostLog {
		t.Errorf("the whole log: %+v", d.Recovery())
	}
	sameSize(1, 400, 100).in(t, d)
}

func TestADamagedBlockIsNamedAndNeverReturned(t *testing.T) {
	t.Parallel()
	dev, want := newSimDevice(16<<20), blocks{1: 100, 2: MaxBlockSize, 3: 4096}
	d := open(t, dev)
	must(t, want.write(d))
	small, large := d.lookup(1).start().page(), d.lookup(2).start().page()
	must(t, d.Close())
	img := dev.flushed().damaged(large + 100)
	img[small] = img[d.lookup(3).start().page()] // a write that went astray
	dev = simDeviceOf(img)
	r, err := Check(t.Context(), dev, nil)
	if err != nil || !slices.Equal(slices.Sorted(slices.Values(r.Damaged)), []BlockID{1, 2}) ||
		dev.counts[ioWrite] > 0 {
		t.Errorf("Check names %v, %v", r.Damaged, err)
	}
	d = open(t, dev)
	for _, id := range []BlockID{1, 2} {
		_, err := d.Read(id)
		wantError(t, err, ErrDamaged)
	}
	p := make([]byte, UnitSize)
	if _, err := d.ReadAt(2, p, 10); err != nil || !bytes.Equal(p, contentOf(2, MaxBlockSize)[10:][:UnitSize]) {
		t.Errorf("an undamaged range: %v", err)
	}
}

func TestAnUnreadableBlockInTheLastRecordCostsOnlyItself(t *testing.T) {
	t.Parallel()
	dev := newSimDevice(16 << 20)
	d := open(t, dev)
	var img image
	must(t, d.Write(1, contentOf(1, 100)))
	d.WriteAsync(Block{ID: 2, Data: contentOf(2, 100)}, func(error) { img = dev.flushed() }) // before any echo
	must(t, d.Close())
	dev = simDeviceOf(img)
	dev.fault = func(kind ioKind, at pageNo, _ int) error {
		return map[bool]error{true: syscall.EIO}[kind == ioRead && at == d.lookup(2).start().page()]
	}
	again := open(t, dev)
	blocks{1: 100}.in(t, again)
	_, err := again.Read(2)
	wantError(t, err, syscall.EIO)

	var g opGroup
	again.WriteAsync(Block{ID: 2, Data: contentOf(2, 100), Rewrite: true}, g.add())
	must(t, g.wait())
	blocks{1: 100, 2: 100}.exactlyIn(t, again)
}

func TestAZeroedEndIsRebuiltFromTheOther(t *testing.T) {
	t.Parallel()
	dev, want := newSimDevice(16<<20), sameSize(1, 500, 3000)
	d := open(t, dev)
	must(t, errors.Join(want.write(d), d.Close()))
	img, g := dev.flushed(), d.geometry
	headless := img.zeroed(0, g.slotsStart())
	for name, img := range map[string]image{
		"head":                    headless,
		"tail":                    img.zeroed(g.slotsEnd(), g.lastPage()+1),
		"head, and a little more": append(slices.Clone(headless), make(image, 10)...),
	} {
		dev := simDeviceOf(img)
		again := open(t, dev)
		if want.exactlyIn(t, again); again.ID() != d.ID() || again.Recovery().LostLog {
			t.Errorf("%s: %+v", name, again.Recovery())
		}
		must(t, again.Close())
		// That end has been repaired, so the disk must now survive the loss of the other.
		other := dev.flushed().zeroed(g.slotsEnd(), g.lastPage()+1)
		if name == "tail" {
			other = dev.flushed().zeroed(0, g.slotsStart())
		}
		want.exactlyIn(t, open(t, simDeviceOf(other)))
	}
}

func TestWhatIsNotOursOrIsInDoubtIsRefusedUntouched(t *testing.T) {
	t.Parallel()
	ours, g, _ := busyImage(t)
	theirs, _, _ := busyImage(t)
	with := func(img image, offset int, text string) image {
		img = slices.Clone(img)
		var page [pageSize]byte
		copy(page[offset%pageSize:], text)
		img[offset/pageSize] = &page
		return img
	}
	newer := *ours[0]
	le.PutUint64(newer[8:], FormatVersion+1)
	sealPage(newer[:], superblockMagic)
	blank := make(image, g.devicePages)

	for _, c := range []struct {
		img  image
		kind error
		says string
	}{
		{with(blank, 1080, "\x53\xef"), ErrForeign, "ext4"},
		{with(blank, 0, "XFSB"), ErrForeign, "XFS"},
		{with(blank, 512, "LABELONE"), ErrForeign, "LVM"},
		{with(blank, 0, "LUKS\xba\xbe"), ErrForeign, "LUKS"},
		{with(blank, 510, "\x55\xaa"), ErrForeign, "partition table"},
		{with(blank, 512, "EFI PART"), ErrForeign, "GPT"},
		{with(blank, 7<<20+5, "x"), ErrForeign, "unknown data"},
		{with(ours, 1080, "\x53\xef"), ErrForeign, "ext4"}, // made over an old disk
		{with(ours.zeroed(0, 2), 0, "bluestore block device"), ErrForeign, "Ceph"},
		{with(ours.zeroed(0, 2), 0, "something else"), ErrForeign, "behind unknown data"},
		{ours.damaged(0, 1, g.lastPage()), ErrForeign, "superblocks are all damaged"},
		{ours.zeroed(0, g.slotsStart()).zeroed(g.slotsEnd(), g.lastPage()+1), ErrForeign, "unknown data"},
		{append(slices.Clone(ours[:g.lastPage()]), theirs[g.lastPage()]), ErrForeign, "ends as disk"},
		{ours[:g.devicePages-256], ErrShrunk, "give it back its size"},
		{append(image{ours[0], &newer}, ours[2:]...), ErrNewerFormat, "later release"},
		{blank[:100], ErrInvalid, "between 8 MiB"},
	} {
		dev := simDeviceOf(slices.Clone(c.img))
		_, err := Open(dev)
		err = Explain("/dev/x", err)
		if !errors.Is(err, c.kind) || !strings.Contains(err.Error(), c.says) ||
			dev.counts[ioWrite]+dev.counts[ioDiscard] > 0 {
			t.Errorf("want %q and no writes, got %v after %d", c.says, err, dev.counts[ioWrite])
		}
		if !errors.Is(err, ErrForeign) {
			continue
		}
		if !strings.HasSuffix(err.Error(), "flatdfs disk wipe /dev/x") {
			t.Errorf("no remedy in: %v", err)
		}
		dev.fault = func(kind ioKind, _ pageNo, _ int) error {
			return map[ioKind]error{ioDiscard: errors.ErrUnsupported}[kind]
		}
		if must(t, Wipe(dev)); !open(t, dev).Recovery().Formatted {
			t.Errorf("%s: not blank after a wipe", c.says)
		}
	}
}

func TestAFailedWriteOrFlushEndsAllWriting(t *testing.T) {
	t.Parallel()
	for _, failing := range []ioKind{ioWrite, ioFlush} {
		dev, before := newSimDevice(16<<20), blocks{1: 100}
		d := open(t, dev)
		must(t, before.write(d))
		dev.with(func() {
			dev.fault = func(kind ioKind, _ pageNo, _ int) error {
				if kind != failing {
					return nil
				}
				dev.fault = nil
				return syscall.EIO
			}
		})
		wantError(t, d.Write(2, nil), syscall.EIO)
		wantError(t, d.Write(3, nil), ErrFailed)
		wantError(t, d.Write(1, contentOf(1, 100)), ErrFailed)
		wantError(t, d.Delete(1), ErrFailed)
		before.exactlyIn(t, d)
	}
}

func TestAFullFileSystemUnderASparseFileLosesNothing(t *testing.T) {
	t.Parallel()
	dev, want := newSimDevice(64<<20), sameSize(1, 500, 100)
	d := open(t, dev)
	must(t, want.write(d))
	dev.with(func() {
		dev.fault = func(kind ioKind, at pageNo, pages int) error {
			if kind == ioWrite && slices.Contains(dev.visible[at:][:pages], nil) {
				return syscall.ENOSPC
			}
			return nil
		}
	})
	for _, length := range []int{100, MaxBlockSize} {
		err := d.Write(999, contentOf(999, length))
		if !errors.Is(err, ErrNoSpace) || !strings.Contains(err.Error(), "file system") {
			t.Errorf("got %v", err)
		}
	}
	wantError(t, d.checkpoint(), ErrNoSpace)
	must(t, d.Delete(1))
	delete(want, 1)
	want.exactlyIn(t, d)

	dev.with(func() { dev.fault = nil })
	want[999] = MaxBlockSize
	must(t, errors.Join(want.write(d), d.Close()))
	want.exactlyIn(t, open(t, simDeviceOf(dev.flushed())))
}

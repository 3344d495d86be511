package flatlfs

import (
	"errors"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// randomImage is a new volume. Its pages repeat, so that a large one takes little memory.
func randomImage(size int64, seed byte) image {
	source, pages := rand.NewChaCha8([32]byte{seed}), make([][pageSize]byte, 509)
	for i := range pages {
		_, _ = source.Read(pages[i][:])
	}
	img := make(image, size/pageSize)
	for i := range img {
		img[i] = &pages[i%len(pages)]
	}
	return img
}

// patched returns a copy of img with text at offset, within one page. A negative offset counts from the end.
func (img image) patched(offset int, text string) image {
	if img = slices.Clone(img); offset < 0 {
		offset += len(img) * pageSize
	}
	page := *img[offset/pageSize]
	copy(page[offset%pageSize:], text)
	img[offset/pageSize] = &page
	return img
}

func (img image) overwritten(from, to pageNo) image {
	img = slices.Clone(img)
	copy(img[from:to], randomImage((to-from).offset(), 9))
	return img
}

func openOverUnknown(t *testing.T, dev Device) *Disk {
	t.Helper()
	d, err := OpenOverUnknown(dev)
	must(t, err)
	t.Cleanup(func() { _ = d.Close() })
	return d
}

func wantRefused(t *testing.T, name string, img image, says string) {
	t.Helper()
	dev := simDeviceOf(img)
	d, err := OpenOverUnknown(dev)
	if err == nil {
		_ = d.Close()
	}
	writes := dev.counts[ioWrite] + dev.counts[ioDiscard]
	if !errors.Is(err, ErrForeign) || !strings.Contains(err.Error(), says) || writes > 0 {
		t.Errorf("%s: want %q and no writes, got %v after %d", name, says, err, writes)
	}
}

func TestRandomBytesAreFormattedOnlyOnRequest(t *testing.T) {
	t.Parallel()
	// One volume in 65,536 has each of these magics by chance.
	img := randomImage(16<<20, 1).patched(510, "\x55\xaa").patched(1080, "\x53\xef").patched(1040, "\x8f\x13")
	dev, want := simDeviceOf(img.patched(5<<20, logMagic)), sameSize(1, 500, 3000)
	_, err := Open(dev)
	if wantError(t, err, ErrForeign); dev.counts[ioWrite] > 0 {
		t.Fatal("Open wrote to unknown data")
	}
	d := openOverUnknown(t, dev)
	if must(t, errors.Join(want.write(d), d.Close())); d.Recovery() != (Recovery{Formatted: true}) {
		t.Errorf("%+v", d.Recovery())
	}
	g := d.geometry
	for name, img := range map[string]image{
		"as it is":       dev.flushed(),
		"no superblocks": dev.flushed().zeroed(0, headSuperblocks),
		"no tail":        dev.flushed().overwritten(g.slotsEnd(), g.lastPage()+1),
		"enlarged":       append(dev.flushed(), randomImage(16<<20, 2)...),
	} {
		again := openOverUnknown(t, simDeviceOf(img))
		if want.exactlyIn(t, again); again.ID() != d.ID() || again.Recovery().LostLog {
			t.Errorf("%s: %+v", name, again.Recovery())
		}
	}
}

func TestPowerCutsWhileRandomBytesAreFormatted(t *testing.T) {
	t.Parallel()
	r, cuts := rand.New(rand.NewPCG(*simSeed, 0)), 0
	// Each power cut is followed by an open, during which the power is cut again.
	var startOn func(img image, tries ...int)
	startOn = func(img image, tries ...int) {
		dev := simDeviceOf(img)
		var left []image
		dev.after = func() {
			for i := 0; len(tries) > 0 && i < tries[0]; i++ {
				left = append(left, dev.cut(r))
			}
		}
		d, err := load(&medium{Device: dev}, ErrBlank, errUnknownData)
		if err != nil || d.Stats().Blocks > 0 || d.recovery.LostPages > 0 || d.recovery.LostLog {
			t.Fatalf("-sim.seed %d, cut %d: %v", *simSeed, cuts, err)
		}
		for _, img := range left {
			cuts++
			startOn(img, tries[1:]...)
		}
	}
	startOn(randomImage(MinDeviceSize, 1), 30)
	startOn(randomImage(MinDeviceSize, 2), 1, 1)

	// The rarest outcome: the first superblock has its first sector, and garbage in another.
	page := new([pageSize]byte)
	superblock{disk: 1, sequence: 1, geometry: planGeometry(MinDeviceSize)}.encode(page[:])
	startOn(randomImage(MinDeviceSize, 3).patched(0, string(page[:sectorSize])))
}

func TestATraceOfADiskIsNeverFormatted(t *testing.T) {
	t.Parallel()
	dev := simDeviceOf(randomImage(16<<20, 1))
	d := openOverUnknown(t, dev)
	must(t, errors.Join(sameSize(1, 500, 3000).write(d), d.Close()))
	img, g := dev.flushed(), d.geometry
	end := g.lastPage() + 1
	only := func(from, to pageNo) image { return img.overwritten(0, from).overwritten(to, end) }
	wantRefused(t, "the tail", img.overwritten(0, g.slotsStart()), "the tail of disk")
	for name, img := range map[string]image{
		"the head's table":           only(g.tablePage(head, 0), g.ringStart()),
		"the log":                    only(g.ringStart(), g.slotsStart()),
		"the tail's table":           only(g.tablePage(tail, 0), g.lastPage()),
		"a damaged first superblock": only(0, 1).patched(sectorSize, "x"),
		"a damaged last superblock":  only(g.lastPage(), end).damaged(g.lastPage()),
		"an earlier tail":            append(only(g.slotsEnd(), end), randomImage(16<<20, 2)...),
	} {
		wantRefused(t, name, img, "a FlatLFS")
	}
}

// Only a small part of a large device is read, and that must include the metadata of any earlier size.
func TestTracesAreSoughtWhereAnEnlargedDiskHasThem(t *testing.T) {
	t.Parallel()
	r := rand.New(rand.NewPCG(1, 1))
	for range 200 {
		was := (1 + r.Int64N(1<<r.IntN(11))) << 30
		g, size := planGeometry(was), was+r.Int64N(1<<r.IntN(41))
		var log, superblock bool
		for at, pages := range traceProbes(size) {
			if at < 0 || (at+pageNo(pages)).offset() > size {
				t.Fatalf("%d pages at %d are not within %d bytes", pages, at, size)
			}
			log, superblock = log || g.ringStart() <= at && at < g.slotsStart(), superblock || at == g.lastPage()
		}
		if !log || !superblock {
			t.Errorf("from %d to %d bytes: the log is found: %t, the superblock: %t", was, size, log, superblock)
		}
	}

	const size = 100 << 30
	path, page := filepath.Join(t.TempDir(), "disk"), make([]byte, pageSize)
	d, err := OpenPath(path, size)
	must(t, err)
	must(t, d.Close())
	dev, err := OpenDevice(path, 0)
	must(t, err)
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	must(t, err)
	defer f.Close()
	copy(page, noise)
	for _, at := range d.geometry.superblocks() {
		_, err := f.WriteAt(page, at.offset())
		must(t, err)
	}
	if _, err := OpenOverUnknown(dev); err == nil || !strings.Contains(err.Error(), "a FlatLFS") {
		t.Errorf("with only its log left: %v", err)
	}
}

func TestAKnownSignatureAmongRandomBytesIsNeverFormatted(t *testing.T) {
	t.Parallel()
	img, zeros := randomImage(16<<20+3*pageSize, 1), strings.Repeat("\x00", 16)
	const zfsLabel = "\x01\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x01"
	for _, c := range []struct {
		offset      int
		bytes, says string
	}{
		{1080, "\x53\xef" + zeros, "ext4"},
		{494, zeros + "\x55\xaa", "partition table"},
		{-512, "EFI PART", "GPT"},
		{4096, "\xfc\x4e\x2b\xa9", "Linux RAID"},
		{-8192, "\xfc\x4e\x2b\xa9", "Linux RAID"},
		{16<<20 - 65536, "\xfc\x4e\x2b\xa9", "Linux RAID"},
		{-512, "\xde\x11\xde\x11", "firmware RAID"},
		{-4036, "\x83\x74\x02\x6d", "DRBD"},
		{16 << 10, zfsLabel, "ZFS"},
		{16<<20 - 240<<10, zfsLabel, "ZFS"},
		{0, "bluestore block device", "Ceph"},
		{16 << 10, "SKUL\xba\xbe", "LUKS"},
		{1024, "LABELONE", "LVM"},
		{65526, "SWAPSPACE2", "swap"},
	} {
		wantRefused(t, c.says, img.patched(c.offset, c.bytes), c.says)
	}
}

func TestWhatRealToolsMadeIsNeverFormatted(t *testing.T) {
	for tool, says := range map[string]string{
		"mkfs.ext4 -qF -E nodiscard": "ext4", "mkswap": "swap", "mkfs.minix": "MINIX", "mkfs.vfat": "FAT",
	} {
		t.Run(tool, func(t *testing.T) {
			t.Parallel()
			args, path := strings.Fields(tool), filepath.Join(t.TempDir(), "disk")
			if _, err := exec.LookPath(args[0]); err != nil {
				t.Skip(err)
			}
			must(t, os.WriteFile(path, slices.Repeat(noise, 8), 0o600))
			run(t, args[0], append(args[1:], path)...)
			dev, err := OpenDevice(path, 0)
			must(t, err)
			if _, err := OpenOverUnknown(dev); err == nil || !strings.Contains(err.Error(), says) {
				t.Errorf("got %v", err)
			}
		})
	}
}

func TestWhatCannotBeReadIsNeverFormatted(t *testing.T) {
	t.Parallel()
	for _, bad := range []pageNo{0, 300, 2000, 4095} {
		dev := simDeviceOf(randomImage(16<<20, 1))
		dev.fault = func(kind ioKind, at pageNo, pages int) error {
			return map[bool]error{true: syscall.EIO}[kind == ioRead && at <= bad && bad < at+pageNo(pages)]
		}
		if _, err := OpenOverUnknown(dev); !errors.Is(err, syscall.EIO) || dev.counts[ioWrite] > 0 {
			t.Errorf("page %d: %v after %d writes", bad, err, dev.counts[ioWrite])
		}
	}
}

func TestAFingerprintNamesOnlyThePresentContents(t *testing.T) {
	t.Parallel()
	of := func(dev Device) string {
		fingerprint, err := Fingerprint(dev)
		must(t, err)
		return fingerprint
	}
	img := randomImage(16<<20, 1).patched(0, "XFSB")
	dev := simDeviceOf(slices.Clone(img))
	first := of(dev)
	if of(dev) != first || of(simDeviceOf(img.damaged(2000))) == first || dev.counts[ioWrite] > 0 {
		t.Error("it does not follow the contents, or it writes")
	}
	if must(t, Wipe(dev)); of(dev) == first {
		t.Error("it outlasts a wipe")
	}
	d := open(t, dev)
	if must(t, errors.Join(d.Write(1, nil), d.Close())); of(dev) != d.ID().String() {
		t.Errorf("disk %v has %s", d.ID(), of(dev))
	}
}

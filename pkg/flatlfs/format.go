package flatlfs

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/flatdfs/flatdfs/internal/buffer"
)

// format makes a blank device a disk. The table needs no initialising, since
// the superblock says that none of it is in use.
func format(dev *medium, size int64) (superblock, error) {
	if err := checkBlank(dev, size); err != nil {
		return superblock{}, err
	}
	var id [8]byte
	_, _ = rand.Read(id[:]) // never fails
	now := time.Now().UnixNano()
	sb := superblock{disk: DiskID(le.Uint64(id[:]) | 1), sequence: 1, formatted: now, changed: now, geometry: planGeometry(size)}
	// Allocate the log of a sparse file now, so that commits need no room from its file system.
	if err := dev.writeData(buffer.Aligned(int(sb.logPages)*pageSize), sb.logPage(0)); err != nil {
		return superblock{}, err
	}
	return sb, writeSuperblocks(dev, sb)
}

const (
	probeEndPages    = 1024 // 4 MiB at each end, where every known format leaves a mark
	probeSamples     = 256
	probeSamplePages = 16
)

// probes yields the ranges that must be zero for a device to count as blank.
// Reading all of a large device would take hours.
func probes(size int64) iter.Seq2[pageNo, int] {
	return func(yield func(pageNo, int) bool) {
		pages := pageNo(size / pageSize)
		ok := yield(0, probeEndPages) && yield(pages-probeEndPages, probeEndPages)
		step := max(pages/probeSamples, probeSamplePages)
		for at := pageNo(probeEndPages); ok && at < pages-probeEndPages; at += step {
			ok = yield(at, probeSamplePages)
		}
	}
}

func checkBlank(dev *medium, size int64) error {
	buf := buffer.Get(probeEndPages * pageSize)
	defer buffer.Put(buf)
	for at, pages := range probes(size) {
		b := (*buf)[:pages*pageSize]
		if err := dev.read(b, at); err != nil {
			return err
		}
		if bytes.Count(b, []byte{0}) == len(b) {
			continue
		}
		found := "unknown data"
		if at == 0 {
			found = identify(b)
		}
		return fmt.Errorf("holds %s and was %w", found, ErrForeign)
	}
	return nil
}

type signature struct {
	offset int
	magic  string
	name   string
}

var signatures = []signature{
	{0, superblockMagic, "a FlatLFS whose superblocks are both damaged"},
	{pageSize, tableMagic, "a FlatLFS whose superblocks are both damaged"},
	{1080, "\x53\xef", "an ext2, ext3 or ext4 file system"},
	{0, "XFSB", "an XFS file system"},
	{65600, "_BHRfS_M", "a Btrfs file system"},
	{0, "LUKS\xba\xbe", "a LUKS encrypted volume"},
	{512, "LABELONE", "an LVM physical volume"},
	{4086, "SWAPSPACE2", "swap space"},
	{512, "EFI PART", "a GPT partition table"},
	{4096, "EFI PART", "a GPT partition table"},
	{510, "\x55\xaa", "a partition table or boot sector"},
}

// identify names what a device holds, given its first 4 MiB.
func identify(start []byte) string {
	i := slices.IndexFunc(signatures, func(s signature) bool { return bytes.HasPrefix(start[s.offset:], []byte(s.magic)) })
	if i < 0 {
		return "unknown data"
	}
	return signatures[i].name
}

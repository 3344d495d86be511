package flatlfs

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/flatdfs/flatdfs/internal/buffer"
)

// format makes a blank device a disk. The table needs no initialising, since
// the superblock says that none of it is in use.
func format(dev *medium) (superblock, error) {
	size, err := dev.Size()
	if err != nil {
		return superblock{}, err
	}
	var id [8]byte
	_, _ = rand.Read(id[:]) // never fails
	now := time.Now().UnixNano()
	sb := superblock{disk: DiskID(le.Uint64(id[:]) | 1), sequence: 1, formatted: now, changed: now, geometry: planGeometry(size)}
	return sb, writeSuperblocks(dev, sb)
}

const (
	probeStep = 1024 // pages
	// probeAllSize is how much is read in full. Reading all of a large device would take hours.
	probeAllSize     = 256 << 20
	probeSamples     = 1024
	probeSamplePages = 16
)

// probes yields the ranges that must be zero for a device to count as blank:
// both ends, where every known format leaves a mark, and as much between as is cheap.
func probes(dev Device, size int64) iter.Seq2[pageNo, int] {
	return func(yield func(pageNo, int) bool) {
		end := pageNo(size / pageSize)
		if !yield(0, probeStep) || !yield(end-probeStep, probeStep) {
			return
		}
		at, budget := pageNo(probeStep), probeAllSize/pageSize
		for end -= probeStep; at < end && budget > 0; at, budget = at+probeStep, budget-probeStep {
			if sparse, ok := dev.(interface{ nextData(offset int64) int64 }); ok {
				at = pageNo(sparse.nextData(at.offset()) / pageSize)
			}
			if at < end && !yield(at, probeStep) {
				return
			}
		}
		for step := max((end-at)/probeSamples, probeSamplePages); at < end; at += step {
			if !yield(at, probeSamplePages) {
				return
			}
		}
	}
}

func isZero(b []byte) bool { return bytes.Count(b, []byte{0}) == len(b) }

func checkBlank(dev *medium, size int64) error {
	buf := buffer.Get(probeStep * pageSize)
	defer buffer.Put(buf)
	for at, pages := range probes(dev.Device, size) {
		b := (*buf)[:pages*pageSize]
		if err := dev.read(b, at); err != nil {
			return err
		}
		if isZero(b) {
			continue
		}
		if string(b[:4]) == superblockMagic || string(b[headSuperblocks*pageSize:][:4]) == tableMagic {
			return foreign("a FlatLFS whose superblocks are all damaged")
		}
		return foreign("unknown data")
	}
	return nil
}

// Wipe makes a device blank, whatever it holds. It is no secure erase: most of
// the old bytes may remain.
func Wipe(dev Device) error {
	size, err := dev.Size()
	if err == nil {
		err = checkDeviceSize(size)
	}
	if err != nil {
		return err
	}
	if d, ok := dev.(Discarder); ok {
		_ = d.Discard(0, size/pageSize*pageSize) // only a shortcut
	}
	buf := buffer.Aligned(probeStep * pageSize)
	// Zeros that fill a hole shift the ranges of the next pass, so repeat until one finds nothing.
	for pass, dirty := 0, true; dirty; pass++ {
		if dirty = false; pass == 8 {
			return errors.New("the device does not keep the zeros written to it")
		}
		for at, pages := range probes(dev, size) {
			b := buf[:pages*pageSize]
			if _, err := dev.ReadAt(b, at.offset()); err == nil && isZero(b) {
				continue
			} else if err == nil {
				dirty = true
			}
			clear(b)
			if _, err := dev.WriteAt(b, at.offset()); err != nil {
				return err
			}
		}
	}
	return dev.Flush()
}

type signature struct {
	offset int
	magic  string
	name   string
}

// signaturePages reaches past the last signature.
const signaturePages = 17

var signatures = []signature{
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

// identify names what a device holds, given its first pages, or returns "".
func identify(start []byte) string {
	i := slices.IndexFunc(signatures, func(s signature) bool { return bytes.HasPrefix(start[s.offset:], []byte(s.magic)) })
	if i < 0 {
		return ""
	}
	return signatures[i].name
}

func foreign(what string) error { return fmt.Errorf("holds %s and was %w", what, ErrForeign) }

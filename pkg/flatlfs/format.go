package flatlfs

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/flatdfs/flatdfs/internal/buffer"
)

// format writes the superblocks of a new disk, whatever the device holds. The table needs no initialising,
// since the superblock says that none of it is in use. The log is initialised when the disk is opened.
func format(dev *medium, isBlank bool) (superblock, error) {
	size, err := dev.Size()
	if err == nil && !isBlank {
		// Zero the start of the device. If the head superblocks are ever lost, old bytes after them would
		// look like another program's data, and the disk would be refused instead of repaired.
		err = cmp.Or(dev.writeData(buffer.Aligned(signaturePages*pageSize), 0), dev.flush())
	}
	if err != nil {
		return superblock{}, err
	}
	var id [8]byte
	_, _ = rand.Read(id[:]) // never fails
	now := time.Now().UnixNano()
	sb := superblock{
		disk: DiskID(le.Uint64(id[:]) | 1), sequence: 1,
		formatted: now, changed: now, geometry: planGeometry(size),
	}
	return sb, writeSuperblocks(dev, sb)
}

const (
	probeStep = 1024 // pages
	// probeAllSize is how much is read in full. Reading all of a large device would take hours.
	probeAllSize     = 256 << 20
	probeSamples     = 1024
	probeSamplePages = 16
)

// probes yields the ranges that must be zero for a device to count as blank: both ends, where every known
// format has a signature, and as much of the middle as can be read cheaply.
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

// anyRange reads the ranges in turn, and reports whether found returns true for any of them.
func anyRange(dev *medium, ranges iter.Seq2[pageNo, int], found func(at pageNo, b []byte) bool) (bool, error) {
	buf := buffer.Get(probeStep * pageSize)
	defer buffer.Put(buf)
	for at, pages := range ranges {
		b := (*buf)[:pages*pageSize]
		if err := dev.read(b, at); err != nil {
			return false, err
		}
		if found(at, b) {
			return true, nil
		}
	}
	return false, nil
}

// errUnknownData is the only refusal that OpenOverUnknown overrides.
var errUnknownData = foreign("unknown data")

// classify says what a device without a superblock holds: ErrBlank, errUnknownData or another ErrForeign.
func classify(dev *medium, size int64) error {
	used, err := anyRange(dev, probes(dev.Device, size), func(_ pageNo, b []byte) bool { return !isZero(b) })
	if err != nil || !used {
		return cmp.Or(err, ErrBlank)
	}
	e, err := readEnds(dev, size)
	if err != nil {
		return err
	}
	if other := e.identify(); other != "" {
		return foreign(other)
	}
	if traced, err := hasTrace(dev, size); err != nil || traced {
		return cmp.Or(err, foreign("a FlatLFS whose superblocks are all damaged"))
	}
	return errUnknownData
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
	// Writing zeros can fill holes in a sparse file, which changes the ranges that are probed. So repeat
	// until a pass finds only zeros.
	for pass, dirty := 0, true; dirty; pass++ {
		if dirty = false; pass == 8 {
			return errors.New("the device does not keep the zeros written to it")
		}
		for at, pages := range allProbes(dev, size) {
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

func foreign(what string) error { return fmt.Errorf("holds %s and was %w", what, ErrForeign) }

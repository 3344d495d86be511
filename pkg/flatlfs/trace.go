package flatlfs

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"iter"
	"slices"
)

// maxEndProbes bounds each search for a tail superblock that was written before the device was enlarged.
const maxEndProbes = 2048

// traceProbes yields the places where an earlier FlatLFS would have left metadata, even if the device has
// been enlarged since.
func traceProbes(size int64) iter.Seq2[pageNo, int] {
	return func(yield func(pageNo, int) bool) {
		g := planGeometry(size)
		if !yield(g.tablePage(tail, 0), int(min(g.tablePages(), probeStep))) {
			return
		}
		// The position of the log depends on the device's original size, which is unknown. All of its pages
		// are written, and it is at least a sixth as long as the table before it, up to maxLogPages, so these
		// steps cannot jump over it.
		for at := pageNo(headSuperblocks); at < g.slotsStart(); at += min(max(at/8, minLogPages), maxLogPages) {
			if !yield(at, 1) {
				return
			}
		}
		// Look for a tail superblock at round sizes, which volumes have: at each whole MiB near the end, for
		// a device that grew by too little for the tail to be moved, and at each whole GiB.
		for _, unit := range []int64{1 << 20, 1 << 30} {
			for end, n := size/unit*unit, 0; end >= MinDeviceSize && n < maxEndProbes; end, n = end-unit, n+1 {
				if !yield(pageNo(end/pageSize-1), 1) {
					return
				}
			}
		}
	}
}

// allProbes yields every range that can make a device be refused.
func allProbes(dev Device, size int64) iter.Seq2[pageNo, int] {
	return func(yield func(pageNo, int) bool) {
		for _, ranges := range []iter.Seq2[pageNo, int]{probes(dev, size), traceProbes(size)} {
			for at, pages := range ranges {
				if !yield(at, pages) {
					return
				}
			}
		}
	}
}

// hasTrace reports whether any of the probed pages is FlatLFS metadata.
func hasTrace(dev *medium, size int64) (bool, error) {
	return anyRange(dev, allProbes(dev.Device, size), func(at pageNo, b []byte) bool {
		for page := range slices.Chunk(b, pageSize) {
			// Among so many random pages a magic number alone would sometimes match, so the checksum must
			// match too. At the ends of the device, where the superblocks are, the magic is enough.
			atEnd := at < signaturePages || at == pageNo(size/pageSize-1)
			if hasOurMagic(page) && (atEnd || pageIntact(page, string(page[:4]))) && (at > 0 || !isTornFormat(page)) {
				return true
			}
			at++
		}
		return false
	})
}

func hasOurMagic(page []byte) bool {
	return slices.Contains([]string{superblockMagic, tableMagic, logMagic}, string(page[:4]))
}

// isTornFormat reports whether page is the very first superblock of a disk, torn by a power cut during
// formatting. Its first sector is then intact, and says generation 0. Such a disk has no blocks, since
// opening replaces that superblock before it accepts any, so it may be formatted again.
func isTornFormat(page []byte) bool {
	whole := make([]byte, pageSize)
	copy(whole, page[:sector])
	sb, err := decodeSuperblock(whole)
	return err == nil && sb.generation == 0
}

// Fingerprint identifies what a device holds, so that an order to wipe the device can apply to those contents
// only, and not to anything that is stored later. The fingerprint of a FlatLFS disk is its ID. Fingerprint
// writes nothing.
func Fingerprint(dev Device) (string, error) {
	m := &medium{Device: dev, readOnly: true}
	sb, err := findSuperblock(m)
	if err == nil {
		return sb.disk.String(), nil
	}
	refusals := []error{ErrBlank, ErrForeign, ErrShrunk, ErrNewerFormat}
	if !slices.ContainsFunc(refusals, func(refusal error) bool { return errors.Is(err, refusal) }) {
		return "", err
	}
	size, err := dev.Size()
	if err != nil {
		return "", err
	}
	sum := sha256.New()
	_, err = anyRange(m, allProbes(dev, size), func(_ pageNo, b []byte) bool { sum.Write(b); return false })
	return hex.EncodeToString(sum.Sum(nil)[:8]), err
}

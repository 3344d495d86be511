package flatlfs

import (
	"bytes"
	"cmp"

	"github.com/flatdfs/flatdfs/internal/buffer"
)

// signaturePages holds the signatures of all formats that overwrite a disk's head.
const signaturePages = 17

const (
	kib    = 1 << 10
	sector = 512
)

// signature is a magic number that identifies a foreign format. blkid uses the same ones.
type signature struct {
	name    string
	magics  []string
	offsets []int64 // a negative one counts from the end
	endUnit int64   // the end is rounded down to this; by default, to a sector
}

func magicAt(name string, offset int64, magics ...string) signature {
	return signature{name: name, magics: magics, offsets: []int64{offset}}
}

func magicAtAny(name, magic string, offsets ...int64) signature {
	return signature{name: name, magics: []string{magic}, offsets: offsets}
}

const (
	mdName       = "a member of a Linux RAID"
	mdMagic      = "\xfc\x4e\x2b\xa9"
	firmwareRAID = "a member of a firmware RAID"
	luksName     = "a LUKS encrypted volume"
	zfsName      = "a member of a ZFS pool"
	// These start a ZFS label's list of names and values, in either byte order.
	zfsLittle = "\x01\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x01"
	zfsBig    = "\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x01"
)

// signatures is in order of priority: containers such as RAID come before the file systems that they may
// contain, and short magics, which match by chance more easily, come last.
var signatures = []signature{
	magicAtAny(mdName, mdMagic, 0, 4*kib),
	{mdName, []string{mdMagic}, []int64{-8 * kib}, 4 * kib},
	{mdName, []string{mdMagic, "\xa9\x2b\x4e\xfc"}, []int64{-64 * kib}, 64 * kib},
	magicAtAny(firmwareRAID, "\xde\x11\xde\x11", -sector, -257*sector),
	magicAtAny(firmwareRAID, "Intel Raid ISM Cfg Sig. ", -2*sector, -8*kib),
	magicAt(firmwareRAID, -sector, "$XIDE$", "\x37\xfc\x4d\x1e"),
	magicAt(firmwareRAID, -2*sector, "NVIDIA  "),
	{"a DRBD volume", []string{"\x83\x74\x02\x6b", "\x83\x74\x02\x6c", "\x83\x74\x02\x6d"},
		[]int64{60 - 4*kib}, 4 * kib},
	{zfsName, []string{zfsLittle, zfsBig}, []int64{16 * kib, 272 * kib, -496 * kib, -240 * kib}, 256 * kib},
	magicAt("a Ceph BlueStore", 0, "bluestore block device"),
	magicAt(luksName, 0, "LUKS\xba\xbe"),
	magicAtAny(luksName, "SKUL\xba\xbe", 16*kib, 32*kib, 64*kib, 128*kib, 256*kib, 512*kib, 1024*kib, 2048*kib),
	magicAt("a BitLocker encrypted volume", 3, "-FVE-FS-"),
	magicAtAny("an LVM physical volume", "LABELONE", 0, sector, 2*sector, 3*sector),
	magicAt("a volume of the device mapper", 0, "SnAp", "verity\x00\x00", "integrt\x00", "dmvdo001"),
	magicAtAny("a member of a Stratis pool", "!Stra0tis\x86\xff\x02\x5e\x41rh", sector+4, 9*sector+4),
	magicAt("a bcache or bcachefs volume", 4*kib+24, "\xc6\x85\x73\xf6"),
	magicAt("an Oracle ASM disk", 32, "ORCLDISK"),
	magicAt("a VMFS volume", 1024*kib, "\x0d\xd0\x01\xc0"),
	magicAt("a VMFS volume", 2048*kib, "\x5e\xf1\xab\x2f"),
	magicAt("a QCOW disk image", 0, "QFI\xfb"),
	{"swap space", []string{"SWAPSPACE2", "SWAP-SPACE", "S1SUSPEND", "S2SUSPEND", "ULSUSPEND", "LINHIB0001"},
		[]int64{4*kib - 10, 8*kib - 10, 16*kib - 10, 32*kib - 10, 64*kib - 10}, 0},

	magicAt("an XFS file system", 0, "XFSB"),
	magicAt("the log of an XFS file system", 0, "\xfe\xed\xba\xbe"),
	magicAt("a Btrfs file system", 64*kib+64, "_BHRfS_M"),
	magicAt("an F2FS file system", kib, "\x10\x20\xf5\xf2"),
	magicAt("an NTFS file system", 3, "NTFS    "),
	magicAt("a ReFS file system", 3, "ReFS\x00"),
	magicAt("an exFAT file system", 3, "EXFAT   "),
	{"a FAT file system", []string{"FAT12   ", "FAT16   ", "FAT32   "}, []int64{54, 82}, 0},
	magicAt("an APFS container", 32, "NXSB"),
	magicAt("an HFS+ file system", kib, "H+\x00\x04", "HX\x00\x05"),
	magicAt("a JFS file system", 32*kib, "JFS1"),
	magicAtAny("a ReiserFS file system", "ReIsEr", 8*kib+52, 64*kib, 64*kib+52),
	magicAt("a GFS2 file system", 64*kib, "\x01\x16\x19\x70"),
	magicAtAny("an OCFS2 file system", "OCFSV2", kib, 2*kib, 4*kib, 8*kib),
	magicAt("a VxFS file system", kib, "\xf5\xfc\x01\xa5"),
	{"a UFS file system", []string{"\x54\x19\x01\x00", "\x19\x01\x54\x19"}, []int64{8*kib + 1372, 64*kib + 1372}, 0},
	magicAt("an ISO 9660 or UDF file system", 32*kib+1, "CD001", "BEA01"),
	magicAt("a SquashFS file system", 0, "hsqs", "sqsh"),
	magicAt("an EROFS file system", kib, "\xe2\xe1\xf5\xe0"),
	magicAt("a cramfs file system", 0, "\x45\x3d\xcd\x28", "\x28\xcd\x3d\x45"),
	magicAtAny("a GPT partition table", "EFI PART", sector, 4*kib, -sector, -4*kib),
	magicAt("an SGI partition table", 0, "\x0b\xe5\xa9\x41"),
	magicAtAny("a BSD partition table", "\x57\x45\x56\x82", 64, 128, sector),

	magicAt("a Sun partition table", 508, "\xda\xbe"),
	magicAt("an HFS file system", kib, "BD"),
	magicAt("an ext2, ext3 or ext4 file system", kib+56, "\x53\xef"),
	magicAt("a NILFS2 file system", kib+6, "\x34\x34"),
	magicAt("a MINIX file system", kib+16, "\x7f\x13", "\x8f\x13", "\x68\x24", "\x78\x24"),
	magicAt("a MINIX file system", kib+24, "\x5a\x4d"),
	magicAt("a partition table or boot sector", 510, "\x55\xaa"),
}

// ends holds the first and the last bytes of a device, in whole sectors.
type ends struct {
	head, tail []byte
	size       int64
}

// readEnds reads enough of both ends of a device to cover every signature.
func readEnds(dev *medium, size int64) (ends, error) {
	const headBytes, tailBytes = 2048*kib + pageSize, 1024 * kib
	e := ends{buffer.Aligned(headBytes), buffer.Aligned(tailBytes), size}
	if err := cmp.Or(dev.read(e.head, 0), dev.read(e.tail, pageNo((size-tailBytes)/pageSize))); err != nil {
		return ends{}, err
	}
	return e, nil
}

// sectorAt returns nil for a sector that was not read. That includes those
// after the last whole page, since a Device is read only in pages.
func (e ends) sectorAt(offset int64) []byte {
	offset -= offset % sector
	if offset < int64(len(e.head)) {
		return e.head[offset:][:sector]
	}
	if offset -= e.size/pageSize*pageSize - int64(len(e.tail)); offset >= 0 && offset < int64(len(e.tail)) {
		return e.tail[offset:][:sector]
	}
	return nil
}

// identify names what the device holds, or returns "".
func (e ends) identify() string {
	for _, s := range signatures {
		for _, offset := range s.offsets {
			if offset < 0 {
				offset += e.size - e.size%cmp.Or(s.endUnit, sector)
			}
			if b := e.sectorAt(offset); b != nil && s.isIn(b, offset%sector) {
				return s.name
			}
		}
	}
	return ""
}

// isIn reports whether the sector has one of the magics at that offset. A magic of two bytes is not enough by
// itself, since one random sector in 65,536 matches it, so the sector must also have minZeros zero bytes. A
// real header, even a damaged one, has many, being full of small numbers and unused fields. A random sector
// has two on average, and minZeros about once in a million.
func (s signature) isIn(sector []byte, at int64) bool {
	const minZeros = 12
	for _, magic := range s.magics {
		if bytes.HasPrefix(sector[at:], []byte(magic)) {
			return len(magic) > 2 || bytes.Count(sector, []byte{0}) >= minZeros
		}
	}
	return false
}

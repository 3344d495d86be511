// Package flatlfs stores immutable blocks of up to 1 MiB on a raw device or a
// sparse file. It has no files and no directories: a block is known by a number.
//
// A write or delete that has returned survives a power cut. Concurrent writes
// share one log write and one flush, and their blocks share pages. Reading a block,
// or any range of it, is one I/O, and damaged bytes are never returned.
//
//	| superblocks | table A | log | slot | ... | slot | table B | superblock |
//
// The table has one entry per block and is held in memory. Changes to it go to
// the log first, and reach both copies of the table in the background. A [Disk]
// is one device; a [Store] spreads blocks over several.
package flatlfs

import (
	"errors"
	"fmt"

	"github.com/flatdfs/flatdfs/internal/checksum"
)

const (
	// MaxBlockSize is the length in bytes of the largest block.
	MaxBlockSize = 1 << 20
	// UnitSize is how many bytes of a block one CRC32C covers.
	UnitSize = checksum.UnitSize
	// MinDeviceSize is the size in bytes of the smallest device.
	MinDeviceSize = 8 << 20
	// MaxDeviceSize is the size in bytes of the largest device.
	MaxDeviceSize int64 = 1 << 48
	// FormatVersion is the on-disk format that this package gives a new disk. An older disk keeps its format
	// until [Disk.Upgrade].
	FormatVersion = 2
)

type (
	// BlockID names a block. The caller chooses it.
	BlockID uint64
	// DiskID is chosen at random when a device is formatted.
	DiskID uint64
	// ClusterID names the owner of a disk. Zero means that it has none yet.
	ClusterID uint64
)

func (d DiskID) String() string    { return fmt.Sprintf("%016x", uint64(d)) }
func (c ClusterID) String() string { return fmt.Sprintf("%016x", uint64(c)) }

// Errors to test for with [errors.Is].
var (
	ErrNotFound = errors.New("no such block")
	ErrExists   = errors.New("a different block already has this ID")
	ErrInvalid  = errors.New("invalid argument")
	ErrNoSpace  = errors.New("no space left on the device")
	ErrDamaged  = errors.New("checksum mismatch")
	ErrClosed   = errors.New("the disk is closed")
	// ErrFailed means that a write or flush went wrong, or that the device is gone,
	// has shrunk or cannot be read at either end. The disk takes no more changes
	// until it is opened again; reads go on.
	ErrFailed = errors.New("the device has failed")
	// ErrForeign means that the device holds something other than FlatLFS.
	ErrForeign = errors.New("left untouched")
	// ErrBlank means that the device has not been formatted.
	ErrBlank = errors.New("the device is blank")
	// ErrShrunk means that the device is smaller than its superblock says.
	ErrShrunk = errors.New("the device has shrunk and was left untouched")
	// ErrNewerFormat means that a later release wrote the device.
	ErrNewerFormat = errors.New("the format is newer than this program")
	// ErrBusy means that the device is mounted or open in another process.
	ErrBusy = errors.New("in use by another process, or mounted")
)

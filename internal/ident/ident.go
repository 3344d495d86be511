// Package ident names the things that clients and servers talk about.
// Zero is never a valid identifier.
package ident

import "fmt"

type (
	// Block identifies immutable bytes. It is never reused.
	Block uint64
	// Set identifies a replica set: the disks that hold the copies of a block.
	Set uint32
	// Disk is the ID in a device's superblock.
	Disk uint64
	// Cluster tells one file system from another.
	Cluster uint64
	// Epoch identifies one master's time as leader. Later ones are larger.
	Epoch uint64
	// Session identifies a client that changes things.
	Session uint64
	// Inode identifies a file, directory or link across renames.
	Inode uint64
	// Version identifies one state of a file's contents. It is never reused.
	Version uint64
	// Tenure numbers the periods in which a mount's session holds leases and locks. A revocation ends one.
	Tenure uint64
)

func (d Disk) String() string    { return fmt.Sprintf("%016x", uint64(d)) }
func (c Cluster) String() string { return fmt.Sprintf("%016x", uint64(c)) }

// BlockRef says where the bytes of one extent are. The zero value is a hole.
type BlockRef struct {
	Block Block
	Set   Set
	// Length is how many of the block's bytes belong to the file. The rest of
	// the extent reads as zeros, so truncation need not rewrite a block.
	Length uint32
}

// Convert turns a list of identifiers into their wire type, or back.
func Convert[To, From ~uint32 | ~uint64](ids []From) []To {
	out := make([]To, len(ids))
	for i, id := range ids {
		out[i] = To(id)
	}
	return out
}

// SnapshotBit is set in the numbers of all inodes in snapshots, and in no other.
const SnapshotBit Inode = 1 << 31

// InSnapshot reports whether an inode is in a snapshot, or is the directory that lists them.
func (i Inode) InSnapshot() bool { return i&SnapshotBit != 0 }

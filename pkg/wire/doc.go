// Package wire is the gRPC protocol between clients, masters and chunkservers,
// generated from the .proto files beside it. Programs in Go use package client.
package wire

//go:generate go -C ../.. tool -modfile=tools/go.mod buf generate

// Limits of the protocol. A server refuses a request past any of them.
const (
	// MaxRequestSize and MaxReplySize bound one gRPC message, in bytes.
	MaxRequestSize = 3 << 19
	MaxReplySize   = 4 << 20
	// MaxNameLength bounds the name of a file, in bytes.
	MaxNameLength = 255
	// MaxPathLength bounds a path, and the target of a symbolic link, in bytes.
	MaxPathLength = 4096
	// MaxReplicas bounds the copies of a block.
	MaxReplicas = 8
	// MaxRequestExtents bounds the extents in one Stage or Commit.
	MaxRequestExtents = 1024
	// MaxSequenceWindow bounds how far a change's sequence number may be past its floor.
	MaxSequenceWindow = 8192
	// MaxListedBlocks bounds the blocks in one inventory, or in one order of the master.
	MaxListedBlocks = 16384
	// MaxBatchCalls bounds the requests in one message of a batched stream.
	MaxBatchCalls = 1024
	// MaxRequestHoles bounds the holes in one Commit.
	MaxRequestHoles = 512
	// MaxSharedExtents bounds the extents of one Share.
	MaxSharedExtents = 8192
	// MaxExtentIndex bounds the number of an extent. Every byte of a file with the usual layout lies below it.
	MaxExtentIndex = 1<<30 + 9
	// MaxListedLeases bounds the leases in one Hold or its reply, and MaxLockRanges the ranges in one Lock.
	MaxListedLeases = 1024
	MaxLockRanges   = 1024
	// MaxLeases and MaxLockedFiles bound what one mount holds.
	MaxLeases      = 1 << 16
	MaxLockedFiles = 1 << 16
)

// BackupPrefix starts the first line of a backup. The rest of that line is the ID of its cluster.
const BackupPrefix = "FlatDFS backup of cluster "

// ClaimXattr is the extended attribute of a volume's directory that has Volume.Claim.
const ClaimXattr = "trusted.flatdfs.claim"

// MaxDigestLength bounds Attrs.Digest. ImpliedDigest is that of a directory which goes with its last key.
const MaxDigestLength, ImpliedDigest = 64, "\x00"

// SnapshotsDirectory is the name in a volume under which its snapshots are, unless a real entry has it.
const SnapshotsDirectory = ".snapshots"

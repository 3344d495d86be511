// Package wire is the gRPC protocol between clients, masters and chunkservers,
// generated from the .proto files beside it. Programs in Go use package client.
package wire

//go:generate go -C ../.. tool -modfile=tools/go.mod buf generate

// Limits of the protocol. A server refuses a request past any of them.
const (
	// MaxMessageSize bounds one gRPC message, in bytes.
	MaxMessageSize = 4 << 20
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
	// MaxInventoryBlocks bounds the blocks in one InventoryRequest.
	MaxInventoryBlocks = 16384
)

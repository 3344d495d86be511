package rpc

import (
	"context"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/flatdfs/flatdfs/internal/batch"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// BulkSize is the size from which a block or range travels on a connection
	// of its own kind, so that small ones do not queue behind it.
	BulkSize = 128 << 10

	// A forwarder gives up before its client does, so that the client learns which copy failed.
	forwardStall = 3 * time.Second
	clientStall  = 5 * time.Second
	// idleTime is how long an unused lane is kept at least.
	idleTime = 5 * time.Minute
)

type (
	// Writer stores blocks on one chunkserver.
	Writer = batch.Caller[*wire.WriteRequest, *wire.WriteReply]
	// Reader reads blocks from one chunkserver.
	Reader = batch.Caller[*wire.ReadRequest, *wire.ReadReply]
)

// Lane is one connection to a chunkserver. Its streams open when first used.
type Lane struct {
	Write, Forward *Writer
	Read           *Reader
	// Orders is for the master.
	Orders wire.BlocksClient

	conn *grpc.ClientConn
	used bool
}

type laneKey struct {
	address string
	bulk    bool
}

// Chunkservers keeps the connections to chunkservers. The zero value is ready to use.
type Chunkservers struct {
	Dialer Dialer

	mu     sync.Mutex
	lanes  map[laneKey]*Lane
	swept  time.Time
	closed bool
}

// Lane returns the connection on which size bytes should travel to or from address.
func (c *Chunkservers) Lane(address string, size int) (*Lane, error) {
	key := laneKey{address, size >= BulkSize}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil, batch.ErrClosed
	}
	lane := c.lanes[key]
	if lane == nil {
		key.address = strings.Clone(address)
		conn, err := c.Dialer.dial(key.address)
		if err != nil {
			return nil, err
		}
		c.dropIdle()
		lane = newLane(conn)
		c.lanes[key] = lane
	}
	lane.used = true
	return lane, nil
}

// dropIdle keeps addresses that pods once had from piling up.
func (c *Chunkservers) dropIdle() {
	if c.lanes == nil {
		c.lanes = map[laneKey]*Lane{}
	}
	if time.Since(c.swept) < idleTime {
		return
	}
	c.swept = time.Now()
	for key, lane := range c.lanes {
		if !lane.used {
			lane.close()
			delete(c.lanes, key)
		}
		lane.used = false
	}
}

// Close fails the calls under way and ends all connections.
func (c *Chunkservers) Close() {
	c.mu.Lock()
	lanes := c.lanes
	c.lanes, c.closed = nil, true
	c.mu.Unlock()
	for _, lane := range lanes {
		lane.close()
	}
}

func (l *Lane) close() {
	l.Write.Close()
	l.Forward.Close()
	l.Read.Close()
	_ = l.conn.Close()
}

func newLane(conn *grpc.ClientConn) *Lane {
	blocks := wire.NewBlocksClient(conn)
	return &Lane{
		conn:    conn,
		Orders:  blocks,
		Write:   newWriter(clientStall, blocks.Write),
		Forward: newWriter(forwardStall, blocks.Forward),
		Read: batch.NewCaller(clientStall, func(ctx context.Context) (batch.ClientStream[*wire.ReadRequest, *wire.ReadReply], error) {
			s, err := blocks.Read(ctx)
			return ClientStream[*wire.ReadRequest, *wire.ReadReply](s, func(r []*wire.ReadRequest) *wire.ReadBatch { return &wire.ReadBatch{Requests: r} }), err
		}),
	}
}

func newWriter(stall time.Duration, open func(context.Context, ...grpc.CallOption) (wire.Blocks_WriteClient, error)) *Writer {
	return batch.NewCaller(stall, func(ctx context.Context) (batch.ClientStream[*wire.WriteRequest, *wire.WriteReply], error) {
		s, err := open(ctx)
		return ClientStream[*wire.WriteRequest, *wire.WriteReply](s, func(r []*wire.WriteRequest) *wire.WriteBatch { return &wire.WriteBatch{Requests: r} }), err
	})
}

// Unreachable is the error for a call that a chunkserver did not answer.
func Unreachable(address string, cause error) error {
	return fserr.New(fserr.ErrUnavailable, "chunkserver %s: %s", address, Reason(cause))
}

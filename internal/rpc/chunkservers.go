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
	// BulkSize is the size from which a block or range travels on a separate connection for large transfers,
	// so that small ones do not queue behind it.
	BulkSize = 128 << 10

	// A forwarder gives up before its client does, so that the client learns which copy failed.
	forwardStall = 3 * time.Second
	clientStall  = 5 * time.Second
	// idleTime is how long an unused connection is kept at least.
	idleTime = 5 * time.Minute
)

type (
	// Writer stores blocks on one chunkserver.
	Writer = batch.Caller[*wire.WriteRequest, *wire.WriteReply]
	// Reader reads blocks from one chunkserver.
	Reader = batch.Caller[*wire.ReadRequest, *wire.ReadReply]
)

// Conn is one way to a chunkserver. Its streams open when first used, each as a direct stream if it can.
type Conn struct {
	Write, Forward *Writer
	Read           *Reader
	// Orders is for the master.
	Orders wire.BlocksClient

	channel *grpc.ClientConn
	used    bool
}

type connKey struct {
	address string
	bulk    bool
}

// Chunkservers keeps the connections to chunkservers. The zero value is ready to use.
type Chunkservers struct {
	Dialer Dialer

	mu     sync.Mutex
	conns  map[connKey]*Conn
	swept  time.Time
	closed bool
}

// Conn returns the connection on which size bytes should travel to or from address.
func (c *Chunkservers) Conn(address string, size int) (*Conn, error) {
	key := connKey{address, size >= BulkSize}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil, batch.ErrClosed
	}
	conn := c.conns[key]
	if conn == nil {
		key.address = strings.Clone(address)
		channel, err := c.Dialer.dial(key.address)
		if err != nil {
			return nil, err
		}
		c.dropIdle()
		conn = newConn(preferDirect{channel, c.Dialer, key.address})
		c.conns[key] = conn
	}
	conn.used = true
	return conn, nil
}

// dropIdle closes the connections that were not used since its previous sweep. Otherwise those to the former
// addresses of restarted pods would pile up.
func (c *Chunkservers) dropIdle() {
	if c.conns == nil {
		c.conns = map[connKey]*Conn{}
	}
	if time.Since(c.swept) < idleTime {
		return
	}
	c.swept = time.Now()
	for key, conn := range c.conns {
		if !conn.used {
			conn.close()
			delete(c.conns, key)
		}
		conn.used = false
	}
}

// Close fails the calls under way and ends all connections.
func (c *Chunkservers) Close() {
	c.mu.Lock()
	conns := c.conns
	c.conns, c.closed = nil, true
	c.mu.Unlock()
	for _, conn := range conns {
		conn.close()
	}
}

func (c *Conn) close() {
	c.Write.Close()
	c.Forward.Close()
	c.Read.Close()
	_ = c.channel.Close()
}

func newConn(channel preferDirect) *Conn {
	blocks := wire.NewBlocksClient(channel)
	return &Conn{
		channel: channel.ClientConn,
		Orders:  blocks,
		Write:   newWriter(clientStall, blocks.Write),
		Forward: newWriter(forwardStall, blocks.Forward),
		Read:    newReader(blocks),
	}
}

func newReader(blocks wire.BlocksClient) *Reader {
	type stream = batch.ClientStream[*wire.ReadRequest, *wire.ReadReply]
	pack := func(r []*wire.ReadRequest) *wire.ReadBatch { return &wire.ReadBatch{Requests: r} }
	return batch.NewCaller(clientStall, func(ctx context.Context) (stream, error) {
		s, err := blocks.Read(ctx)
		return ClientStream[*wire.ReadRequest, *wire.ReadReply](s, pack), err
	})
}

func newWriter(
	stall time.Duration, open func(context.Context, ...grpc.CallOption) (wire.Blocks_WriteClient, error),
) *Writer {
	type stream = batch.ClientStream[*wire.WriteRequest, *wire.WriteReply]
	pack := func(r []*wire.WriteRequest) *wire.WriteBatch { return &wire.WriteBatch{Requests: r} }
	return batch.NewCaller(stall, func(ctx context.Context) (stream, error) {
		s, err := open(ctx)
		return ClientStream[*wire.WriteRequest, *wire.WriteReply](s, pack), err
	})
}

// Unreachable is the error for a call that a chunkserver did not answer.
func Unreachable(address string, cause error) error {
	return fserr.New(fserr.ErrUnavailable, "chunkserver %s: %s", address, Reason(cause))
}

package chunkserver

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/flatdfs/flatdfs/internal/checksum"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// Blocks are copied in rounds, and those of one round in parallel. A round aims to move roundBytes, as many small
	// blocks or a few large ones. Their number is estimated from the block sizes of the previous round.
	roundBytes     = 8 << 20
	maxRoundBlocks = 512
	// firstRead is how many bytes of a block are requested at first, since its size is not known. If that many come
	// back, the block may be longer and is requested again in full.
	firstRead = checksum.UnitSize
)

// copying is a disk's state for Copy and Drop orders.
type copying struct {
	mu      sync.Mutex
	latest  *wire.Order // the newest Copy order so far; Drop refuses orders that are older
	limiter *rate.Limiter
}

func (c *copying) begin(r *wire.CopyRequest) *rate.Limiter {
	c.mu.Lock()
	defer c.mu.Unlock()
	if before(c.latest, r.Order) {
		c.latest = r.Order
	}
	if limit := rate.Limit(max(r.BytesPerSecond, 1<<20)); c.limiter == nil || c.limiter.Limit() != limit {
		c.limiter = rate.NewLimiter(limit, flatlfs.MaxBlockSize)
	}
	return c.limiter
}

// copier carries out one Copy order.
type copier struct {
	*Server
	disk    *disk
	sources []*wire.Replica
	limiter *rate.Limiter
	// largeSlots is a semaphore that limits how many large blocks are in memory at once.
	largeSlots chan struct{}

	mu    sync.Mutex
	reply wire.CopyResponse
	bytes int // read in the current round
}

func (s *service) Copy(ctx context.Context, r *wire.CopyRequest) (*wire.CopyResponse, error) {
	d, err := s.acceptOrder(cmp.Or(r.Order, new(wire.Order)), r.Disk, r.Blocks)
	if err != nil {
		return nil, err
	}
	c := &copier{
		Server: s.Server, disk: d, sources: r.Sources, limiter: d.copying.begin(r),
		largeSlots: make(chan struct{}, roundBytes/flatlfs.MaxBlockSize),
	}
	// Limit a round to one second's worth of bytes, so that it ends in time even at the lowest rate and with several
	// orders sharing that rate.
	budget := min(roundBytes, int(c.limiter.Limit()))
	for size, start := 1, time.Now(); int(c.reply.Done) < len(r.Blocks) && time.Since(start) < orderTime; {
		g, ctx := errgroup.WithContext(ctx)
		started := 0
		for c.bytes = 0; started < size && int(c.reply.Done) < len(r.Blocks); c.reply.Done++ {
			id := flatlfs.BlockID(r.Blocks[c.reply.Done])
			if _, ok := d.Size(id); !ok || r.Verify || d.damaged.has(id) {
				started++
				g.Go(func() error { return c.copy(ctx, id) })
			}
		}
		if err := g.Wait(); err != nil {
			return nil, status.Error(codes.Unavailable, err.Error())
		}
		size = max(min(4*size, budget*started/max(c.bytes, 1), maxRoundBlocks), 1)
	}
	return &c.reply, nil
}

// copy gives the disk a good copy of one block, from the first source that has one. If none has, it adds the block to
// NotFound. It then also returns an error if a source did not answer, since that source may have the block.
func (c *copier) copy(ctx context.Context, id flatlfs.BlockID) (unanswered error) {
	if size, ok := c.disk.Size(id); ok {
		if err := c.throttle(ctx, size); err != nil || c.verifyBlock(c.disk, id) {
			return err
		}
	}
	// Blocks with neighbouring IDs start at the same source, so that their requests can be batched.
	first := int(id / maxRoundBlocks % flatlfs.BlockID(max(len(c.sources), 1)))
	for _, source := range slices.Concat(c.sources[first:], c.sources[:first]) {
		done, err := c.copyFrom(ctx, source, id)
		if done {
			return err
		}
		unanswered = cmp.Or(unanswered, err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.reply.NotFound = append(c.reply.NotFound, uint64(id))
	return unanswered
}

// copyFrom fetches a block from one source and stores it. If done is false, the caller should try the next source: err
// is then nil if this one has no good copy, and otherwise says why it did not answer.
func (c *copier) copyFrom(ctx context.Context, source *wire.Replica, id flatlfs.BlockID) (done bool, err error) {
	b, err := c.read(ctx, source, id, firstRead)
	if len(b.Data) == firstRead {
		select {
		case c.largeSlots <- struct{}{}:
			defer func() { <-c.largeSlots }()
			b, err = c.read(ctx, source, id, flatlfs.MaxBlockSize)
		case <-ctx.Done():
			return true, ctx.Err()
		}
	}
	if err != nil || b.Data == nil {
		return false, err
	}
	if err := c.throttle(ctx, len(b.Data)); err != nil {
		return true, err
	}
	b.Rewrite = true
	stored := make(chan error, 1)
	c.disk.store(b, func(err error) { stored <- err })
	if err := <-stored; err != nil {
		return true, err
	}
	c.disk.damaged.remove(id)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.reply.Copied++
	return true, nil
}

// throttle waits until the rate limit allows that many bytes, and counts them towards the current round.
func (c *copier) throttle(ctx context.Context, bytes int) error {
	bytes = max(bytes, pageSize)
	c.mu.Lock()
	c.bytes += bytes
	c.mu.Unlock()
	return c.limiter.WaitN(ctx, bytes)
}

// read fetches up to length bytes of a block. If the source lacks the block or its copy is damaged, the result has no
// data and the error is nil.
func (c *copier) read(
	ctx context.Context, source *wire.Replica, id flatlfs.BlockID, length int,
) (none flatlfs.Block, err error) {
	conn, err := c.peers.Conn(source.Address, length)
	if err != nil {
		return none, err
	}
	reply, err := conn.Read.Call(ctx, &wire.ReadRequest{Disk: source.Disk, Block: uint64(id), Length: uint32(length)})
	switch code := reply.GetError().GetCode(); {
	case err != nil:
		return none, rpc.Unreachable(source.Address, err)
	case code == wire.Code_CODE_NOT_EXIST, code == wire.Code_CODE_DAMAGED:
		return none, nil
	case reply.Error != nil:
		return none, fserr.FromWire(reply.Error)
	}
	return flatlfs.Block{ID: id, Data: reply.Data, Sums: reply.Sums}, nil
}

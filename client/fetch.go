package client

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/flatdfs/flatdfs/internal/checksum"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// errGone means that no disk has a block. Whether that is a loss depends on the file; see explain.
var errGone = errors.New("the block is gone")

// readPatience is how long a read waits while no copy can be reached: long enough for a restart.
const readPatience = 10 * time.Second

// blockRange is some bytes of a block, all within its Length.
type blockRange struct {
	ident.BlockRef
	start, length int
}

// fetch returns checked bytes from any copy. They are the caller's to keep.
func (c *Client) fetch(ctx context.Context, r blockRange) ([]byte, error) {
	var pacer retry.Pacer
	set := c.sets.get(r.Set)
	for failure := errGone; ; {
		if set != nil {
			var data []byte
			if data, failure = c.fetchFrom(ctx, set, r); failure == nil {
				return data, nil
			}
		}
		if errors.Is(failure, ErrUnavailable) {
			if err := c.pause(ctx, &pacer, readPatience, failure); err != nil {
				return nil, err
			}
		}
		// The copies may have moved.
		current, unsure, err := c.locate(ctx, r.BlockRef)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			return nil, errGone
		case err != nil:
			return nil, err
		case !errors.Is(failure, ErrUnavailable) && set != nil && slices.EqualFunc(set.replicas, current.replicas, samePlace):
			if !unsure {
				return nil, failure
			}
			if err := c.pause(ctx, &pacer, readPatience, failure); err != nil {
				return nil, err
			}
		}
		set = current
	}
}

// hedgeFloor is the least that a read waits for one copy before it also asks the next.
const hedgeFloor = 50 * time.Millisecond

// latency is a running estimate of how long a read takes.
type latency struct{ typical atomic.Int64 }

func (l *latency) add(d time.Duration) {
	old := l.typical.Load()
	l.typical.Store(old + (int64(d)-old)/16)
}

func (l *latency) hedgeAfter() time.Duration {
	return max(hedgeFloor, 8*time.Duration(l.typical.Load()))
}

type answer struct {
	from  int
	reply *wire.ReadReply
	err   error
}

// race is the means of one fetchFrom. One that ends with nothing under way is used again.
type race struct {
	answers chan answer
	hedge   *time.Timer
	done    [wire.MaxReplicas]func(*wire.ReadReply, error) // for each copy, made when first needed
}

var races = sync.Pool{New: func() any {
	return &race{answers: make(chan answer, wire.MaxReplicas), hedge: time.NewTimer(time.Hour)}
}}

// fetchFrom asks one copy after another, going on to the next when one fails or
// is slow. The first good answer wins. Of the failures it returns the least final.
func (c *Client) fetchFrom(ctx context.Context, set *replicaSet, r blockRange) ([]byte, error) {
	replicas, speed, race := c.suspects.readOrder(set), &c.readTimes[min(r.length/rpc.BulkSize, 1)], races.Get().(*race)
	replicas = replicas[:min(len(replicas), wire.MaxReplicas)]
	var hedge <-chan time.Time
	var away, damaged error
	var askedAt time.Time
	asked, failed := 0, 0
	askNext := func() {
		if hedge = nil; asked < len(replicas) {
			c.ask(replicas[asked], r, asked, race)
			if asked++; len(replicas) > 1 {
				askedAt = time.Now()
			}
			if asked < len(replicas) {
				race.hedge.Reset(speed.hedgeAfter())
				hedge = race.hedge.C
			}
		}
	}
	for askNext(); failed < len(replicas); {
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-hedge:
			askNext()
		case a := <-race.answers:
			data, err := a.check(replicas[a.from], r)
			switch {
			case err == nil:
				if len(replicas) > 1 {
					speed.add(time.Since(askedAt))
				}
				if a.from > failed {
					c.suspects.failedRead(replicas[0].Disk) // it was overtaken
				}
				if race.hedge.Stop(); asked == failed+1 {
					races.Put(race)
				}
				return data, nil
			case errors.Is(err, ErrUnavailable):
				away = err
				c.suspects.failedRead(replicas[a.from].Disk)
			case !errors.Is(err, fs.ErrNotExist):
				damaged = err
			}
			failed++
			askNext()
		}
	}
	return nil, cmp.Or(away, damaged, errGone)
}

func (c *Client) ask(replica *wire.Replica, r blockRange, n int, race *race) {
	if race.done[n] == nil {
		race.done[n] = func(reply *wire.ReadReply, err error) { race.answers <- answer{n, reply, err} }
	}
	conn, err := c.servers.Conn(replica.Address, r.length)
	if err != nil {
		race.done[n](nil, err)
		return
	}
	conn.Read.Start(&wire.ReadRequest{Disk: replica.Disk, Block: uint64(r.Block), Offset: uint32(r.start), Length: uint32(r.length)}, race.done[n])
}

func (a answer) check(replica *wire.Replica, r blockRange) ([]byte, error) {
	if a.err != nil {
		return nil, rpc.Unreachable(replica.Address, a.err)
	}
	if a.reply.Error != nil {
		return nil, fserr.FromWire(a.reply.Error)
	}
	skip := r.start - int(a.reply.Offset)
	if skip < 0 || skip+r.length > len(a.reply.Data) || !checksum.Match(a.reply.Data, a.reply.Sums) {
		return nil, fserr.New(ErrDamaged, "block %d from chunkserver %s fails its checksum", r.Block, replica.Address)
	}
	return a.reply.Data[skip:][:r.length:r.length], nil
}

// explain turns errGone into ErrStale if the file has changed since it was looked up, and into ErrDamaged if not.
func (c *Client) explain(ctx context.Context, file fileVersion, err error) error {
	if !errors.Is(err, errGone) {
		return err
	}
	reply, err := c.lookup(ctx, &wire.Lookup{Inode: uint64(file.inode)})
	switch {
	case err == nil && Version(reply.Entry.Version) == file.version:
		return fserr.New(ErrDamaged, "no chunkserver has a copy of some of its blocks")
	case err == nil, errors.Is(err, fs.ErrNotExist):
		return ErrStale
	default:
		return err
	}
}

package blockio

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"sync"
	"time"

	"github.com/flatdfs/flatdfs/internal/checksum"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// answer is what the copy with that index in the set replied.
type answer struct {
	from  int
	reply *wire.ReadReply
	err   error
}

// hedgedRead holds the channel, timer and callbacks of one read. They are pooled to save
// allocations, but only after a read that left no request under way, which could still answer.
type hedgedRead struct {
	answers chan answer
	timer   *time.Timer
	done    [wire.MaxReplicas]func(*wire.ReadReply, error) // for each copy, made when first needed
}

var hedgedReads = sync.Pool{New: func() any {
	return &hedgedRead{answers: make(chan answer, wire.MaxReplicas), timer: time.NewTimer(time.Hour)}
}}

// readAnyCopy asks the first copy, and also the next whenever one fails or is slow to answer. It returns
// the first good answer. If all copies fail, it returns the error that leaves the most hope: an
// unreachable disk before a damaged copy, and a damaged copy before ErrGone.
func (c *Client) readAnyCopy(ctx context.Context, set *metaclient.ReplicaSet, r Range) ([]byte, error) {
	replicas, typical := c.suspects.readOrder(set), &c.readTimes[sizeClass(r.Count)]
	replicas = replicas[:min(len(replicas), wire.MaxReplicas)]
	read := hedgedReads.Get().(*hedgedRead)
	var hedge <-chan time.Time
	var unreachable, damaged error
	var askedAt time.Time
	asked, failed := 0, 0
	askNext := func() {
		if hedge = nil; asked < len(replicas) {
			c.ask(replicas[asked], r, asked, read)
			if asked++; len(replicas) > 1 {
				askedAt = time.Now()
			}
			if asked < len(replicas) {
				read.timer.Reset(typical.hedgeAfter())
				hedge = read.timer.C
			}
		}
	}
	for askNext(); failed < len(replicas); {
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-hedge:
			askNext()
		case a := <-read.answers:
			data, err := a.check(replicas[a.from], r)
			switch {
			case err == nil:
				if len(replicas) > 1 {
					typical.add(time.Since(askedAt))
				}
				if a.from > failed { // a copy that was asked earlier has not answered yet
					c.suspects.failedRead(ident.Disk(replicas[0].Disk))
				}
				if read.timer.Stop(); asked == failed+1 {
					hedgedReads.Put(read)
				}
				return data, nil
			case errors.Is(err, fserr.ErrUnavailable):
				unreachable = err
				c.suspects.failedRead(ident.Disk(replicas[a.from].Disk))
			case errors.Is(err, fs.ErrPermission):
				unreachable = err
			case !errors.Is(err, fs.ErrNotExist):
				damaged = err
			}
			failed++
			askNext()
		}
	}
	return nil, cmp.Or(unreachable, damaged, ErrGone)
}

// ask sends the request to the nth copy. The answer arrives on the read's channel.
func (c *Client) ask(replica *wire.Replica, r Range, n int, read *hedgedRead) {
	if read.done[n] == nil {
		read.done[n] = func(reply *wire.ReadReply, err error) { read.answers <- answer{n, reply, err} }
	}
	conn, err := c.servers.Conn(replica.Address, r.Count)
	if err != nil {
		read.done[n](nil, err)
		return
	}
	conn.Read.Start(&wire.ReadRequest{
		Disk: replica.Disk, Block: uint64(r.Block), Offset: uint32(r.Start), Length: uint32(r.Count), Token: r.Token,
	}, read.done[n])
}

// check verifies the reply, which holds whole checksum units, and cuts the range out of it.
func (a answer) check(replica *wire.Replica, r Range) ([]byte, error) {
	if a.err != nil {
		return nil, rpc.Unreachable(replica.Address, a.err)
	}
	if a.reply.Error != nil {
		return nil, fserr.FromWire(a.reply.Error)
	}
	skip := r.Start - int(a.reply.Offset)
	if skip < 0 || skip+r.Count > len(a.reply.Data) || !checksum.Match(a.reply.Data, a.reply.Sums) {
		return nil, fserr.New(fserr.ErrDamaged,
			"block %d from chunkserver %s fails its checksum", r.Block, replica.Address)
	}
	return a.reply.Data[skip:][:r.Count:r.Count], nil
}

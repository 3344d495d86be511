package journal

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
)

const (
	// etcd allows 1.5 MiB and 128 operations in a transaction. The limit on bytes is much lower here, because
	// each member keeps its last thousand or so transactions in memory.
	maxTxnBytes = 256 << 10
	maxTxnOps   = 120

	writeTimeout = 1500 * time.Millisecond
	// compactTimeout allows for the largest database: a compaction reads every key.
	compactTimeout = 5 * time.Minute
)

// ErrDeposed means that this master may write no more.
var ErrDeposed = errors.New("this master is no longer the leader")

// Page is a page of the checkpoint. One without a Value is deleted.
type Page struct {
	Key   namespace.PageKey
	Value []byte
}

// Batch is what the leader stores in one round of its commit loop. The record is written first, then the
// pages, then Checkpointed.
type Batch struct {
	Record []byte           // the next record, if there is one
	Epoch  ident.Epoch      // of that record
	Format namespace.Format // of that record
	Pages  []Page
	// Checkpointed, if not zero, says that the pages now reflect this record.
	Checkpointed namespace.Seq
}

// Writer appends to the journal. It is not safe for concurrent use.
type Writer struct {
	etcd     *clientv3.Client
	fence    clientv3.Cmp
	log      *slog.Logger
	feeds    *feeds
	restored ident.Epoch

	head     head
	writes   int64 // etcd's version of the head key
	revision int64
	logBytes int64
}

// recordOverhead is roughly what a record costs in etcd beyond its bytes.
const recordOverhead = 512

// LogBytes estimates the size of the log since the last checkpoint.
func (w *Writer) LogBytes() int64 { return w.logBytes }

// RestoredEpoch returns the epoch of the backup that etcd was filled from, or 0.
func (w *Writer) RestoredEpoch() ident.Epoch { return w.restored }

// Revision returns etcd's revision after the last write.
func (w *Writer) Revision() int64 { return w.revision }

// Append stores a batch, in as many transactions as etcd's limits need. It
// keeps trying until that is done, ctx ends, or another master leads.
func (w *Writer) Append(ctx context.Context, b Batch) error {
	var ops []clientv3.Op
	next, size := w.head, 0
	put := func(op clientv3.Op) error {
		if size += len(op.ValueBytes()); len(ops) == maxTxnOps || size > maxTxnBytes && len(ops) > 0 {
			if err := w.commit(ctx, ops, next); err != nil {
				return err
			}
			ops, size = ops[:0], len(op.ValueBytes())
		}
		ops = append(ops, op)
		return nil
	}

	parts := splitRecord(b.Record)
	for i, part := range parts {
		if err := put(clientv3.OpPut(partKey(next.Last+1, i), part)); err != nil {
			return err
		}
	}
	if len(parts) > 0 {
		next.Last, next.Epoch, next.Format = next.Last+1, b.Epoch, b.Format
		w.logBytes += int64(len(b.Record)) + recordOverhead
	}
	for _, page := range b.Pages {
		op := clientv3.OpDelete(pagePrefix + page.Key.String())
		if page.Value != nil {
			op = clientv3.OpPut(pagePrefix+page.Key.String(), string(page.Value))
		}
		if err := put(op); err != nil {
			return err
		}
	}
	if b.Checkpointed != 0 {
		if err := put(clientv3.OpDelete(logPrefix, clientv3.WithRange(partKey(b.Checkpointed+1, 0)))); err != nil {
			return err
		}
		next.Checkpointed = b.Checkpointed
	}
	if len(ops) == 0 {
		return nil
	}
	err := w.commit(ctx, ops, next)
	if err == nil && len(parts) > 0 {
		w.feeds.publish(storedRecord{next.Last, b.Record})
	}
	return err
}

// BeginCheckpoint resets LogBytes, at the start of a checkpoint.
func (w *Writer) BeginCheckpoint() { w.logBytes = 0 }

// commit runs one transaction exactly once, retrying as needed. Besides the fence, the transaction requires
// the head to be as this writer left it. Otherwise an attempt that timed out could still reach etcd later,
// and overwrite a newer page with an old one.
func (w *Writer) commit(ctx context.Context, ops []clientv3.Op, next head) error {
	ops = append(ops, clientv3.OpPut(headKey, next.encode()))
	headAt := func(writes int64) clientv3.Cmp { return clientv3.Compare(clientv3.Version(headKey), "=", writes) }
	var pacer retry.Pacer
	// The first attempt gives up early, in case a member hangs. Later ones allow for an etcd that is only slow.
	for warned, timeout := false, writeTimeout; ; timeout = min(2*timeout, 4*writeTimeout) {
		attempt, cancel := context.WithTimeout(ctx, timeout)
		reply, err := w.etcd.Txn(attempt).If(w.fence, headAt(w.writes)).Then(ops...).Commit()
		if err == nil && !reply.Succeeded { // either deposed, or an earlier attempt got through
			reply, err = w.etcd.Txn(attempt).If(w.fence, headAt(w.writes+1)).Commit()
		}
		cancel()
		switch {
		case err == nil && reply.Succeeded:
			w.head, w.writes, w.revision = next, w.writes+1, reply.Header.Revision
			return nil
		case err == nil:
			return ErrDeposed
		case errors.Is(err, rpctypes.ErrRequestTooLarge), errors.Is(err, rpctypes.ErrTooManyOps):
			return fmt.Errorf("etcd must keep its default --max-request-bytes and --max-txn-ops: %w", err)
		case !warned && ctx.Err() == nil:
			w.log.Warn("cannot write to etcd; retrying", "error", err)
			warned = true
		}
		if err := pacer.Wait(ctx); err != nil {
			return err
		}
	}
}

// Compact drops etcd's history before a revision, and returns once the space is free. Without it etcd keeps
// every old value. It may run concurrently with Append.
func (w *Writer) Compact(ctx context.Context, revision int64) error {
	ctx, cancel := context.WithTimeout(ctx, compactTimeout)
	defer cancel()
	if _, err := w.etcd.Compact(ctx, revision, clientv3.WithCompactPhysical()); !errors.Is(err, rpctypes.ErrCompacted) {
		return err
	}
	return nil
}

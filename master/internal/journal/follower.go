package journal

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
)

const (
	readTimeout  = 10 * time.Second
	rewatchPause = 100 * time.Millisecond
)

// errBehind means that the log has gone on without this follower: records were
// deleted before it saw them, or etcd was restored.
var errBehind = errors.New("fell behind the log in etcd")

// Follower keeps a state up to date with the journal. It is not safe for concurrent use.
type Follower struct {
	etcd  *clientv3.Client
	state *namespace.State
	watch clientv3.WatchChan
	stop  context.CancelFunc
	// rewatch starts the watch again after the last revision seen.
	rewatch  func()
	revision int64

	checkpointed namespace.Seq
	applied      namespace.Seq
	parts        [][]byte // the parts of record applied+1 that have arrived so far
	logBytes     int64
}

// Load reads the checkpoint and the log.
//
// It does not read the pages at a fixed revision, because etcd might compact that revision during a long
// load. Instead it starts to watch the log before it reads the pages, and afterwards replays the log to its
// end, which makes the state consistent.
func Load(ctx context.Context, etcd *clientv3.Client) (_ *Follower, err error) {
	f := &Follower{etcd: etcd, state: namespace.New()}
	start, _, revision, err := readHead(ctx, f.etcd)
	if err != nil {
		return nil, err
	}
	watchCtx, stop := context.WithCancel(clientv3.WithRequireLeader(ctx))
	f.stop, f.applied, f.checkpointed = stop, start.Checkpointed, start.Checkpointed
	defer func() {
		if err != nil {
			f.Close()
		}
	}()
	f.revision, f.rewatch = revision, func() {
		f.watch = etcd.Watch(watchCtx, logPrefix,
			clientv3.WithPrefix(), clientv3.WithRev(f.revision+1), clientv3.WithFilterDelete())
	}
	f.rewatch()

	var log []*mvccpb.KeyValue
	err = scan(ctx, f.etcd, partKey(f.applied+1, 0), headKey, revision, func(kv *mvccpb.KeyValue) error {
		log = append(log, kv)
		return nil
	})
	if err != nil {
		return nil, err
	}
	if err := scanPages(ctx, f.etcd, f.applyPage); err != nil {
		return nil, err
	}
	end, _, _, err := readHead(ctx, f.etcd)
	if err != nil {
		return nil, err
	}
	for _, kv := range log {
		if err := f.applyPart(kv); err != nil {
			return nil, err
		}
	}
	if f.applied < start.Last {
		return nil, fmt.Errorf("record %d of the log is missing from etcd", f.applied+1)
	}
	for f.applied < end.Last {
		wait, cancel := context.WithTimeout(ctx, readTimeout)
		err := f.next(wait)
		cancel()
		if err != nil {
			return nil, err
		}
	}
	f.state.FinishLoading(f.applied)
	return f, nil
}

// Follow applies records as they are written, until ctx ends or it cannot keep up.
func (f *Follower) Follow(ctx context.Context) error {
	for {
		if err := f.next(ctx); err != nil {
			return err
		}
	}
}

// Promote returns the state, and a Writer, to a master that has just won the election. From then on no other
// master can append to the log. Promote reads the last records directly, since the watch may lag.
func (f *Follower) Promote(
	ctx context.Context, fence clientv3.Cmp, log *slog.Logger,
) (*namespace.State, *Writer, error) {
	f.Close()
	end, writes, revision, err := readHead(ctx, f.etcd)
	if err == nil {
		err = scan(ctx, f.etcd, partKey(f.applied+1, 0), partKey(end.Last+1, 0), revision, f.applyPart)
	}
	if err == nil && (f.applied != end.Last || f.state.Epoch() != end.Epoch) {
		err = errBehind
	}
	var restored head
	if err == nil {
		err = scan(ctx, f.etcd, restoredKey, restoredKey+"\x00", 0, func(kv *mvccpb.KeyValue) (err error) {
			restored, err = decodeHead(kv.Value)
			return err
		})
	}
	if err != nil {
		return nil, nil, err
	}
	f.state.Checkpointed(end.Checkpointed)
	return f.state, &Writer{
		etcd: f.etcd, fence: fence, log: log, feeds: new(feeds), restored: restored.Epoch,
		head: end, writes: writes, revision: revision, logBytes: f.logBytes,
	}, nil
}

// Close ends the watch.
func (f *Follower) Close() { f.stop() }

func readHead(ctx context.Context, etcd clientv3.KV) (h head, writes, revision int64, err error) {
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	reply, err := etcd.Get(ctx, headKey)
	if err != nil {
		return h, 0, 0, err
	}
	if len(reply.Kvs) > 0 {
		h, err = decodeHead(reply.Kvs[0].Value)
		writes = reply.Kvs[0].Version
	}
	if h.Restoring {
		err = errors.New("a restore into etcd has not finished; if it is not running, run it again")
	}
	return h, writes, reply.Header.Revision, err
}

func (f *Follower) next(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case reply, open := <-f.watch:
		if errors.Is(reply.Err(), rpctypes.ErrNoLeader) { // that member is cut off, or an election is on
			f.rewatch()
			return retry.Sleep(ctx, rewatchPause)
		}
		if !open || reply.Err() != nil {
			return errors.Join(errBehind, reply.Err())
		}
		for _, event := range reply.Events {
			apply := f.applyPart
			if string(event.Kv.Key) == headKey {
				apply = f.applyHead
			}
			if err := apply(event.Kv); err != nil {
				return err
			}
			f.revision = event.Kv.ModRevision
		}
		return nil
	}
}

func (f *Follower) applyPage(kv *mvccpb.KeyValue) error {
	r, err := namespace.Decode(kv.Value)
	if err == nil {
		f.state.ApplyPage(r)
	}
	return err
}

func (f *Follower) applyHead(kv *mvccpb.KeyValue) error {
	h, err := decodeHead(kv.Value)
	if err == nil && h.Checkpointed > f.checkpointed {
		f.state.Checkpointed(h.Checkpointed)
		f.checkpointed, f.logBytes = h.Checkpointed, 0
	}
	return err
}

// applyPart collects one part of a record, and applies the record once it is complete. A record that a
// deposed leader left unfinished is never applied: the next leader overwrites it, starting from part 0.
func (f *Follower) applyPart(kv *mvccpb.KeyValue) error {
	seq, part, err := parsePartKey(string(kv.Key))
	switch {
	case err != nil:
		return err
	case seq <= f.applied:
		return nil
	case seq > f.applied+1 || part > len(f.parts):
		return errBehind
	case len(kv.Value) == 0:
		return errors.New("a part of a record is empty")
	}
	f.parts = append(f.parts[:part], kv.Value[1:])
	if kv.Value[0] != lastPart {
		return nil
	}
	data := bytes.Join(f.parts, nil)
	r, err := namespace.Decode(data)
	if err != nil {
		return err
	}
	if !f.state.Precedes(r) {
		return errBehind
	}
	f.state.Apply(seq, r)
	f.applied, f.parts, f.logBytes = seq, nil, f.logBytes+int64(len(data))+recordOverhead
	return nil
}

// Package election chooses the one master that may act.
//
// The leader is the master that created the election key, which is attached to an etcd lease. Every write to
// etcd is conditional on the revision that created the key (see Lease.Fence), so a deposed leader cannot
// write.
//
// # The read lease
//
// Fencing does not protect reads, because the leader answers them from memory without asking etcd. Without a
// further rule, a read could be stale:
//
//  1. Leader A freezes, or is cut off from etcd while clients can still reach it.
//  2. A's lease expires. Master B is elected, and commits a client's change.
//  3. A, which has heard of neither, answers a read from its memory. The reader misses a change that was
//     already acknowledged.
//
// So the leader answers only while Lease.Valid is true, which means that etcd cannot have expired the lease
// yet. It checks this for every call, after reading its state, so the lease is known to have held at the
// moment of the read.
//
// The deadline is the moment at which the last successful renewal was sent, plus the TTL that etcd returned,
// minus safetyMargin. etcd counts the same TTL from the moment at which it handles the request, which is
// later, so delays in the network or in this process can only make the leader stop early. The deadline is
// kept on the monotonic clock, so the machines need not agree on the time of day. Their clocks must only run
// at about the same rate: a margin of 250 ms in a TTL of 3 s tolerates a leader whose clock is 8 % slower
// than etcd's. It does not cover a monotonic clock that stands still, as one can while the whole machine is
// suspended.
package election

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/flatdfs/flatdfs/internal/retry"
)

const (
	// ttlSeconds is the lifetime of the lease. After a leader is killed the standbys must wait for its lease
	// to expire, so this is most of the time that a failover takes.
	ttlSeconds    = 3
	renewInterval = 400 * time.Millisecond
	// safetyMargin is how long before the lease could expire the leader stops trusting it. It allows for a
	// clock that runs slower than etcd's.
	safetyMargin   = 250 * time.Millisecond
	requestTimeout = time.Second
)

// Lease is the right to lead.
type Lease struct {
	etcd    *clientv3.Client
	key     string
	id      clientv3.LeaseID
	created int64 // revision of the key

	origin     time.Time
	validUntil atomic.Int64 // a time.Duration from origin, on the monotonic clock
	cancel     context.CancelFunc
	lost       chan struct{}
}

// Campaign blocks until this master is the leader. Meanwhile it calls observe with the address of the current
// leader, or with "" when there is none.
func Campaign(ctx context.Context, etcd *clientv3.Client, key, address string, observe func(string)) (*Lease, error) {
	for {
		current, err := get(ctx, etcd, key)
		if err != nil {
			return nil, err
		}
		if len(current.Kvs) > 0 {
			observe(string(current.Kvs[0].Value))
			awaitChange(ctx, etcd, key, current.Header.Revision)
			continue
		}
		observe("")
		if lease, err := claim(ctx, etcd, key, address); lease != nil || err != nil {
			return lease, err
		}
	}
}

func get(ctx context.Context, etcd *clientv3.Client, key string) (*clientv3.GetResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	return etcd.Get(ctx, key)
}

// awaitChange waits for the key to change after a revision. It gives up after requestTimeout, because a watch
// on a hung etcd member never reports anything.
func awaitChange(ctx context.Context, etcd *clientv3.Client, key string, after int64) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	<-etcd.Watch(ctx, key, clientv3.WithRev(after+1))
}

// claim tries to create the election key. It returns a nil Lease and no error if another master was faster.
func claim(ctx context.Context, etcd *clientv3.Client, key, address string) (*Lease, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*requestTimeout)
	defer cancel()
	l := &Lease{etcd: etcd, key: key, origin: time.Now(), lost: make(chan struct{})}
	granted, err := etcd.Grant(ctx, ttlSeconds)
	if err != nil {
		return nil, err
	}
	l.id = granted.ID
	l.extend(0, granted.TTL)
	txn, err := etcd.Txn(ctx).
		If(clientv3.Compare(clientv3.CreateRevision(key), "=", 0)).
		Then(clientv3.OpPut(key, address, clientv3.WithLease(l.id))).
		Commit()
	if err != nil || !txn.Succeeded {
		l.revoke()
		return nil, err
	}
	l.created = txn.Header.Revision
	ctx, l.cancel = context.WithCancel(context.WithoutCancel(ctx))
	go l.renew(ctx)
	return l, nil
}

// extend moves the deadline after etcd has granted or renewed the lease. It counts the TTL from when the
// request was sent, which is no later than when etcd starts counting; see the package comment.
func (l *Lease) extend(sent time.Duration, ttl int64) {
	l.validUntil.Store(int64(sent + time.Duration(ttl)*time.Second - safetyMargin))
}

func (l *Lease) renew(ctx context.Context) {
	defer close(l.lost)
	defer l.validUntil.Store(0)
	for retry.Sleep(ctx, renewInterval) == nil {
		sent := time.Since(l.origin)
		attempt, cancel := context.WithTimeout(ctx, 2*renewInterval)
		reply, err := l.etcd.KeepAliveOnce(attempt, l.id)
		cancel()
		switch {
		case err == nil:
			l.extend(sent, reply.TTL)
		case errors.Is(err, rpctypes.ErrLeaseNotFound):
			return
		}
	}
}

// Valid reports whether the lease is certain to be held, so that no other master can have been elected. False
// is not final: if etcd was unreachable for a while and then renews the lease, Valid is true again. Lost
// reports the final loss.
func (l *Lease) Valid() bool { return time.Since(l.origin) < time.Duration(l.validUntil.Load()) }

// Lost is closed when the lease is gone for good.
func (l *Lease) Lost() <-chan struct{} { return l.lost }

// Fence returns the condition that every write to etcd must carry: the election key is still the one that
// this master created.
func (l *Lease) Fence() clientv3.Cmp {
	return clientv3.Compare(clientv3.CreateRevision(l.key), "=", l.created)
}

// Resign gives the lease up, so that a standby need not wait for it to run out.
func (l *Lease) Resign() {
	l.cancel()
	<-l.lost
	l.revoke()
}

func (l *Lease) revoke() {
	ctx, cancel := context.WithTimeout(context.Background(), requestTimeout)
	defer cancel()
	_, _ = l.etcd.Revoke(ctx, l.id) // if this fails, the lease runs out
}

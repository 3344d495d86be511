// Package election chooses the one master that may act.
//
// The leader is whoever created the election key, which is tied to an etcd
// lease. Its writes are fenced on that creation, so a deposed leader cannot
// write; it trusts its memory for reads only while the lease cannot have run out.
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
	// ttlSeconds is most of the pause after a leader is killed.
	ttlSeconds    = 3
	renewInterval = 400 * time.Millisecond
	// safetyMargin allows for clocks that run at different rates.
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

// Campaign returns once this master leads. Until then it tells observe the
// address of each other leader, or "" when there is none.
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

// awaitChange also returns after a while, since a watch on a hung member stays silent.
func awaitChange(ctx context.Context, etcd *clientv3.Client, key string, after int64) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	<-etcd.Watch(ctx, key, clientv3.WithRev(after+1))
}

// claim returns nil if another master was faster.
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

// extend counts from when the request was sent, which is before etcd starts counting.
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

// Valid reports whether no other master can have been elected yet. It may turn
// true again: while etcd is unreachable nobody knows, and then etcd decides.
func (l *Lease) Valid() bool { return time.Since(l.origin) < time.Duration(l.validUntil.Load()) }

// Lost is closed when the lease is gone for good.
func (l *Lease) Lost() <-chan struct{} { return l.lost }

// Fence is the condition for every write to etcd.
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

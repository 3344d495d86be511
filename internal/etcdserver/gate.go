package etcdserver

import (
	"context"
	"errors"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"go.etcd.io/etcd/server/v3/storage/mvcc"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/flatdfs/flatdfs/internal/etcdserver/notice"
	"github.com/flatdfs/flatdfs/internal/retry"
)

const compactionPoll = 5 * time.Millisecond

var errPaused = status.Error(codes.Unavailable, "this member of etcd is pausing; use another")

// intercept is the gRPC interceptor for clients' calls. It turns calls away during a pause, refuses writes
// for which no space is reserved, and handles Status, Defragment and Compact in its own way.
func (m *member) intercept(ctx context.Context, req any, _ *grpc.UnaryServerInfo, pass grpc.UnaryHandler) (any, error) {
	switch r := req.(type) {
	case *etcdserverpb.StatusRequest:
		return m.status(ctx, r, pass)
	case *etcdserverpb.DefragmentRequest:
		return &etcdserverpb.DefragmentResponse{}, m.defragmentOnRequest(ctx)
	case *etcdserverpb.CompactionRequest:
		if err := m.enter(); err != nil {
			return nil, err
		}
		return m.compact(ctx, r, pass)
	case *etcdserverpb.RangeRequest:
		if err := m.enter(); err != nil {
			return nil, err
		}
	case *etcdserverpb.TxnRequest, *etcdserverpb.PutRequest, *etcdserverpb.DeleteRangeRequest,
		*etcdserverpb.LeaseGrantRequest:
		if err := m.enter(); err != nil {
			return nil, err
		}
		m.handover.RLock()
		defer m.handover.RUnlock()
		if !m.room.admit(proto.Size(r.(proto.Message))) {
			return nil, status.Error(codes.ResourceExhausted, m.cfg.fullMessage())
		}
	}
	return pass(ctx, req)
}

// compact has etcd start a compaction, and for a physical one polls until it has finished. etcd's own wait
// cannot be cancelled, and panics if the member stops meanwhile.
func (m *member) compact(ctx context.Context, r *etcdserverpb.CompactionRequest, pass grpc.UnaryHandler) (any, error) {
	m.handover.RLock()
	reply, err := pass(ctx, &etcdserverpb.CompactionRequest{Revision: r.Revision})
	m.handover.RUnlock()
	if !r.Physical || err != nil && !errors.Is(err, rpctypes.ErrGRPCCompacted) {
		return reply, err
	}
	for m.compactedTo() < r.Revision {
		if err := retry.Sleep(ctx, compactionPoll); err != nil {
			return nil, status.FromContextError(err).Err()
		}
	}
	m.etcd.Server.Backend().ForceCommit() // which frees the pages
	return reply, err
}

func (m *member) compactedTo() int64 {
	tx := m.etcd.Server.Backend().ReadTx()
	tx.RLock()
	defer tx.RUnlock()
	revision, _ := mvcc.UnsafeReadFinishedCompact(tx)
	return revision
}

// enter notes that a client has called. During a pause it rejects the call if there are peers, so that the
// client tries one of them instead of waiting.
func (m *member) enter() error {
	m.calledAt.Store(new(time.Now()))
	if m.log.paused.Load() && m.cfg.hasPeers() {
		return errPaused
	}
	return nil
}

// status adds the member's notices to etcd's own status.
func (m *member) status(ctx context.Context, r *etcdserverpb.StatusRequest, pass grpc.UnaryHandler) (any, error) {
	notices := notice.Set{Turn: m.hasTurn.Load(), Pausing: m.pausing.Load(), NoRoom: m.room.noRoom()}
	reply := &etcdserverpb.StatusResponse{Header: &etcdserverpb.ResponseHeader{MemberId: uint64(m.id())}}
	if !notices.Pausing { // during a pause, etcd would not answer until it is over
		own, err := pass(ctx, r)
		if err != nil {
			return nil, err
		}
		reply = own.(*etcdserverpb.StatusResponse)
		reply.DbSizeQuota = m.room.last.Load().capacity
	}
	notices.AddTo(reply)
	return reply, nil
}

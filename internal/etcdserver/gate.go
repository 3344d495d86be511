package etcdserver

import (
	"context"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/flatdfs/flatdfs/internal/etcdserver/notice"
)

var errPaused = status.Error(codes.Unavailable, "this member of etcd is pausing; use another")

// intercept stands between clients and etcd.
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
		if !r.Physical { // or else it would hold up a handover for long
			m.handover.RLock()
			defer m.handover.RUnlock()
		}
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

// enter turns away a call that would have to wait out a pause, if another member can take it.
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
	if !notices.Pausing { // or else etcd would not answer until the pause is over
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

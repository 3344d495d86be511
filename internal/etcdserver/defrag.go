package etcdserver

import (
	"context"
	"math/rand/v2"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"

	"github.com/flatdfs/flatdfs/internal/retry"
)

const defragInterval = 10 * time.Second

// defragLoop gives the free pages of the database back. Compaction leaves them
// in the file, where they count against the quota.
func (m *member) defragLoop(ctx context.Context) {
	cfg := m.cfg
	// The members become fragmented together, and each pauses while it works; chance keeps them apart.
	for retry.Sleep(ctx, defragInterval/2+rand.N(defragInterval)) == nil {
		server := m.etcd.Server
		size, used := server.Backend().Size(), server.Backend().SizeInUse()
		if free := size - used; free > max(used, cfg.QuotaBytes/16) || free > cfg.QuotaBytes/16 && size > cfg.QuotaBytes*9/10 {
			_ = server.TryTransferLeadershipOnShutdown() // so that the pause is only a follower's
			if err := server.Defragment(); err != nil {
				cfg.Log.Warn("cannot defragment etcd", "error", err)
			}
		}
		m.clearAlarm(ctx)
	}
}

// clearAlarm ends the refusal of all writes that follows a full database, once there is room.
func (m *member) clearAlarm(ctx context.Context) {
	server := m.etcd.Server
	for _, alarm := range server.Alarms() {
		if alarm.Alarm == etcdserverpb.AlarmType_NOSPACE && alarm.MemberID == uint64(server.MemberID()) && server.Backend().Size() < m.cfg.QuotaBytes*95/100 {
			_, _ = server.Alarm(ctx, &etcdserverpb.AlarmRequest{Action: etcdserverpb.AlarmRequest_DEACTIVATE, MemberID: alarm.MemberID, Alarm: alarm.Alarm})
		}
	}
}

package etcdserver

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/dustin/go-humanize"
	"go.etcd.io/etcd/api/v3/etcdserverpb"

	"github.com/flatdfs/flatdfs/internal/retry"
)

// defragInterval is short because masters slow down while the file is near the quota.
const defragInterval = 2 * time.Second

// defragLoop defragments the database whenever enough of it is free pages. Compaction leaves those in the
// file, where they count against the quota.
func (m *member) defragLoop(ctx context.Context) {
	for retry.Sleep(ctx, defragInterval/2+rand.N(defragInterval)) == nil {
		// Defragmenting copies the database. If there is no room for the copy, skip it: etcd reuses the free pages.
		if m.defragIsDue() && m.checkRoomForCopy() == nil {
			if err := m.defragment(ctx, m.defragIsDue); err != nil && ctx.Err() == nil {
				m.cfg.Log.Warn("cannot defragment etcd", "error", err)
			}
		}
		m.clearAlarm(ctx)
	}
}

func (m *member) defragIsDue() bool {
	backend, limit := m.etcd.Server.Backend(), m.room.last.Load().capacity
	size, used := backend.Size(), backend.SizeInUse()
	return size-used > limit/16 && (size-used > used || size > limit*9/10)
}

// defragmentOnRequest serves a Defragment call, from an operator or from a master that is clearing the
// NOSPACE alarm. It does nothing if another defragmentation finishes while it waits.
func (m *member) defragmentOnRequest(ctx context.Context) error {
	before := m.defragmented.Load()
	return m.defragment(ctx, func() bool { return m.defragmented.Load() == before })
}

// defragment waits for this member's turn to pause, and defragments it. It calls stillNeeded after the wait,
// since another call may have done the work meanwhile.
func (m *member) defragment(ctx context.Context, stillNeeded func() bool) error {
	if err := m.checkRoomForCopy(); err != nil {
		return err
	}
	// While the NOSPACE alarm is raised, do not wait for peers that are down or behind. There are no writes
	// to disturb, and one dead peer must not keep the alarm raised.
	if err := m.awaitTurn(ctx, func(time.Duration) bool { return len(m.spaceAlarms()) > 0 }); err != nil {
		return err
	}
	defer m.endTurn(ctx)
	if !stillNeeded() {
		return nil
	}
	m.log.paused.Store(true)
	defer m.log.paused.Store(false)
	// Hold writes back until refill has preallocated space for the new database file.
	m.handover.Lock()
	defer m.handover.Unlock()
	if err := m.etcd.Server.Defragment(); err != nil {
		return err
	}
	m.room.refill()
	m.defragmented.Add(1)
	return nil
}

func (m *member) checkRoomForCopy() error {
	used := m.etcd.Server.Backend().SizeInUse()
	if need := used + used/8 + keepFree; freeBytes(m.cfg.Dir) < need {
		return fmt.Errorf("a defragmentation needs %s in the file system that holds %s; make room there, or enlarge it",
			humanize.IBytes(uint64(need)), m.cfg.Dir)
	}
	return nil
}

func (m *member) spaceAlarms() []*etcdserverpb.AlarmMember {
	return slices.DeleteFunc(m.etcd.Server.Alarms(), func(alarm *etcdserverpb.AlarmMember) bool {
		return alarm.Alarm != etcdserverpb.AlarmType_NOSPACE
	})
}

// clearAlarm clears this member's NOSPACE alarm once it is below its quota again. Masters do that too, and
// compact first, but those of older releases do not.
func (m *member) clearAlarm(ctx context.Context) {
	server := m.etcd.Server
	for _, alarm := range m.spaceAlarms() {
		if alarm.MemberID == uint64(m.id()) && server.Backend().Size() < m.cfg.QuotaBytes*95/100 {
			_, _ = server.Alarm(ctx, &etcdserverpb.AlarmRequest{
				Action: etcdserverpb.AlarmRequest_DEACTIVATE, MemberID: alarm.MemberID, Alarm: alarm.Alarm,
			})
		}
	}
}

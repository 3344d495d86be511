package etcdconn

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/flatdfs/flatdfs/internal/etcdserver/notice"
	"github.com/flatdfs/flatdfs/internal/retry"
)

const (
	// The pause between attempts to clear the alarm doubles after each failure, within these bounds.
	firstRecoveryPause = time.Second
	lastRecoveryPause  = 8 * time.Second
	requestTimeout     = 3 * time.Second
	// shrinkTimeout allows for compacting and copying the largest database on a slow disk.
	shrinkTimeout = 15 * time.Minute
	// neededRoom is how far below its quota a member must be for the alarm to be cleared. It is more than the
	// largest transaction.
	neededRoom = 2 << 20
)

// recovery clears etcd's NOSPACE alarm. While the alarm is raised etcd grants no lease, so there may be no
// leader. Every master therefore runs the recovery, and each step is harmless if another master has already
// done it.
type recovery struct {
	conn *Conn
	// shrunkAt holds, by member ID, the revision at which the member was last compacted and defragmented.
	// Doing that again at the same revision would free nothing.
	shrunkAt map[uint64]int64
	// disarmedAt is the revision at which this master last cleared the alarm, or 0.
	disarmedAt int64
}

func (c *Conn) recoverFromAlarms(ctx context.Context) {
	r := recovery{conn: c, shrunkAt: map[uint64]int64{}}
	pause, reported := firstRecoveryPause, ""
	// The interval is random so that one master usually finishes before the next one starts.
	for retry.Sleep(ctx, probeInterval+rand.N(2*probeInterval)) == nil {
		if !c.alarmIsUp() {
			continue
		}
		if reported == "" {
			c.cfg.Log.Warn("etcd has reached its quota and refuses writes; compacting and defragmenting it")
		}
		err := r.attempt(ctx)
		switch {
		case ctx.Err() != nil:
			return
		case err == nil:
			c.cfg.Log.Info("etcd has room again")
			pause, reported = firstRecoveryPause, ""
		default:
			if pause = min(2*pause, lastRecoveryPause); err.Error() != reported {
				c.cfg.Log.Error("etcd stays full", "reason", err)
			}
			reported = err.Error()
		}
		c.mu.Lock()
		c.obstacle = reported
		c.mu.Unlock()
		_ = retry.Sleep(ctx, pause)
	}
}

func (c *Conn) alarmIsUp() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.current != nil && c.current.notices.SpaceAlarm
}

// attempt shrinks every member and then clears the alarm. It skips members that are down: if one of them
// comes back over its quota, it raises the alarm again.
func (r *recovery) attempt(ctx context.Context) error {
	clients, done := r.conn.everyMember(ctx)
	defer done()
	var largest *etcdserverpb.StatusResponse
	for _, client := range clients {
		status, err := r.shrink(ctx, client)
		if err != nil {
			return fmt.Errorf("etcd, which holds the names, has reached its quota, and the member at %s "+
				"could not be compacted and defragmented: %w", client.Endpoints()[0], err)
		}
		if status == nil {
			continue
		}
		if status.DbSizeQuota > 0 && status.DbSize+neededRoom > status.DbSizeQuota {
			return tooMuchData(status)
		}
		if status.DbSize > largest.GetDbSize() {
			largest = status
		}
	}
	if largest == nil {
		return errors.New("etcd, which holds the names, has reached its quota, and its members do not answer")
	}
	// If etcd does not report its quota, the only way to learn whether it has room is to clear the alarm and
	// see whether a write gets through. Every attempt does so, since the operator may have raised the quota.
	if err := r.disarm(ctx); err != nil {
		return fmt.Errorf("etcd, which holds the names, has reached its quota, and its alarm cannot be ended: %w", err)
	}
	tookNoWrite := r.disarmedAt == largest.Header.Revision
	if r.disarmedAt = largest.Header.Revision; tookNoWrite && largest.DbSizeQuota == 0 {
		return tooMuchData(largest)
	}
	return nil
}

func tooMuchData(status *etcdserverpb.StatusResponse) error {
	quota := "its quota"
	if status.DbSizeQuota > 0 {
		quota += " of " + humanize.IBytes(uint64(status.DbSizeQuota))
	}
	return fmt.Errorf("etcd, which holds the names, needs %s even when compacted, which fills %s; restart its members "+
		"with a larger --quota (a stock etcd: --quota-backend-bytes, and the same for the masters' --etcd-quota)",
		humanize.IBytes(uint64(status.DbSize)), quota)
}

// shrink compacts and defragments one member. It returns the member's status afterwards, or nil if it is down.
func (r *recovery) shrink(ctx context.Context, client *clientv3.Client) (*etcdserverpb.StatusResponse, error) {
	status := askStatus(ctx, client, requestTimeout)
	for notice.Read(status).Pausing && retry.Sleep(ctx, probeInterval) == nil {
		status = askStatus(ctx, client, requestTimeout)
	}
	if status.GetLeader() == 0 {
		return nil, nil
	}
	id, revision := status.Header.MemberId, status.Header.Revision
	// Defragmenting pauses the member, so skip it if that cannot help: the alarm is already cleared, nothing
	// was written since the last time, or this member is far below its quota.
	if !notice.Read(status).SpaceAlarm || r.shrunkAt[id] == revision || status.DbSize < status.DbSizeQuota/2 {
		return status, nil
	}
	ctx, cancel := context.WithTimeout(ctx, shrinkTimeout)
	defer cancel()
	// A physical compaction waits until this member has freed the space, even if the revision was already
	// compacted through another member.
	_, err := client.Compact(ctx, revision, clientv3.WithCompactPhysical())
	if err != nil && !errors.Is(err, rpctypes.ErrCompacted) {
		return nil, err
	}
	maintenance := etcdserverpb.NewMaintenanceClient(client.ActiveConnection())
	if _, err := maintenance.Defragment(ctx, &etcdserverpb.DefragmentRequest{}); err != nil {
		return nil, err
	}
	r.shrunkAt[id] = revision
	return askStatus(ctx, client, requestTimeout), nil
}

// disarm clears all NOSPACE alarms, including those of removed members, which etcd would keep for ever.
func (r *recovery) disarm(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	list, err := r.conn.AlarmList(ctx)
	if err != nil {
		return err
	}
	for _, alarm := range list.Alarms {
		if alarm.Alarm != etcdserverpb.AlarmType_NOSPACE {
			continue
		}
		if _, err := r.conn.AlarmDisarm(ctx, (*clientv3.AlarmMember)(alarm)); err != nil {
			return err
		}
	}
	return nil
}

// everyMember returns a client for each configured member, and for each further one in etcd's member list, as
// when the configured address is a load balancer. Call done to close the clients of the latter.
func (c *Conn) everyMember(ctx context.Context) (clients []*clientv3.Client, done func()) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	unlisted := map[uint64]string{}
	if list, err := c.MemberList(ctx); err == nil && len(list.Members) > len(c.members) {
		for _, m := range list.Members {
			if len(m.ClientURLs) > 0 {
				unlisted[m.ID] = m.ClientURLs[0]
			}
		}
	}
	c.mu.Lock()
	for _, m := range c.members {
		clients = append(clients, m.client)
		delete(unlisted, m.status.GetHeader().GetMemberId())
	}
	c.mu.Unlock()
	for _, url := range slices.Sorted(maps.Values(unlisted)) {
		// Use the configured scheme and not the advertised one, so that etcd cannot make a master drop TLS.
		address := strings.TrimPrefix(url, scheme(url)+"://")
		if s := scheme(c.cfg.Members[0]); s != "" {
			address = s + "://" + address
		}
		if client, err := c.cfg.client(address); err == nil {
			clients = append(clients, client)
		}
	}
	return clients, func() {
		for _, client := range clients[len(c.members):] {
			_ = client.Close()
		}
	}
}

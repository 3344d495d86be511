// Package etcdconn keeps a client connected to one healthy member of etcd, and clears etcd's NOSPACE alarm.
//
// By default etcd's client uses the members round robin. One hung member of three would then stall every
// third request until its connection times out, many seconds later.
package etcdconn

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/flatdfs/flatdfs/internal/etcdserver/notice"
	"github.com/flatdfs/flatdfs/internal/retry"
)

const (
	probeInterval = 250 * time.Millisecond
	probeTimeout  = 500 * time.Millisecond
	// silentAfter is how long a member may go unheard before Silent lists it. It spans several probes, since
	// a single one may just be slow.
	silentAfter = 3 * time.Second
)

// Conn is a client of etcd.
type Conn struct {
	*clientv3.Client
	cfg     Config
	members []*member
	space   atomic.Pointer[Space]
	stop    context.CancelFunc
	work    sync.WaitGroup

	mu      sync.Mutex
	current *member
	// obstacle is why the last attempt to end the space alarm failed.
	obstacle string
}

type member struct {
	address string
	client  *clientv3.Client
	heardAt time.Time
	status  *etcdserverpb.StatusResponse // nil if it does not answer, has no leader or is pausing
	notices notice.Set
}

// Dial does not wait for etcd to answer.
func Dial(cfg Config) (*Conn, error) {
	client, err := cfg.client(cfg.Members...)
	if err != nil {
		return nil, err
	}
	// Otherwise the first call builds the client's resolver, which races with SetEndpoints and may undo it.
	client.ActiveConnection().Connect()
	ctx, stop := context.WithCancel(context.Background())
	cfg.Log = cmp.Or(cfg.Log, slog.Default())
	c := &Conn{Client: client, cfg: cfg, stop: stop}
	c.space.Store(new(cfg.spaceIn(nil)))
	for _, address := range cfg.Members {
		m := &member{address: address, heardAt: time.Now()}
		if m.client, err = cfg.client(address); err != nil {
			return nil, errors.Join(err, c.Close())
		}
		c.members = append(c.members, m)
	}
	for _, m := range c.members {
		c.work.Go(func() { c.probe(ctx, m) })
	}
	c.work.Go(func() { c.recoverFromAlarms(ctx) })
	return c, nil
}

func (c *Conn) probe(ctx context.Context, m *member) {
	for {
		c.heard(m, askStatus(ctx, m.client, probeTimeout))
		if retry.Sleep(ctx, probeInterval) != nil {
			return
		}
	}
}

// askStatus returns nil if the member does not answer.
func askStatus(ctx context.Context, member *clientv3.Client, timeout time.Duration) *etcdserverpb.StatusResponse {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	maintenance := etcdserverpb.NewMaintenanceClient(member.ActiveConnection())
	status, err := maintenance.Status(ctx, &etcdserverpb.StatusRequest{})
	if err != nil {
		return nil
	}
	return status
}

// rank scores a member as the one to send requests to; higher is better. The newest raft term counts most,
// then having disk space, then being etcd's own leader, which saves each write a hop.
func (m *member) rank() uint64 {
	if m == nil || m.status == nil {
		return 0
	}
	rank := 4*m.status.RaftTerm + 1
	if m.notices.NoRoom == "" {
		rank += 2
	}
	if m.status.Leader == m.status.Header.GetMemberId() {
		rank++
	}
	return rank
}

func (c *Conn) heard(from *member, status *etcdserverpb.StatusResponse) {
	c.mu.Lock()
	defer c.mu.Unlock()
	from.status, from.notices = nil, notice.Read(status)
	if status.GetLeader() != 0 {
		from.status = status
	}
	if from.status != nil || from.notices.Pausing {
		from.heardAt = time.Now()
	}
	best := c.current
	for _, m := range c.members {
		if m.rank() > best.rank() {
			best = m
		}
	}
	if best != c.current && len(c.members) > 1 {
		c.SetEndpoints(best.address)
	}
	if c.current = best; from == best && from.status != nil {
		space := c.cfg.spaceIn(status)
		space.NoRoom = c.noRoom()
		for _, m := range c.members {
			space.FileBytes = max(space.FileBytes, m.status.GetDbSize())
		}
		c.space.Store(&space)
	}
}

// Silent returns the addresses of the members that for silentAfter have not answered, or have had no leader.
func (c *Conn) Silent() (addresses []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, m := range c.members {
		if time.Since(m.heardAt) > silentAfter {
			addresses = append(addresses, m.address)
		}
	}
	return addresses
}

// Close ends all connections.
func (c *Conn) Close() error {
	c.stop()
	c.work.Wait()
	for _, m := range c.members {
		_ = m.client.Close()
	}
	return c.Client.Close()
}

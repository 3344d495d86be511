// Package etcdconn keeps a client pointed at one member of etcd that works.
//
// Left alone, the client takes the members in turn, so one that hangs would
// stall every third request until its connection is given up, many seconds later.
package etcdconn

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/flatdfs/flatdfs/internal/retry"
)

const (
	probeInterval = 250 * time.Millisecond
	probeTimeout  = 500 * time.Millisecond
	// silentAfter is several probes, since one may just be slow.
	silentAfter = 3 * time.Second
	// defaultQuota is that of an etcd that is too old to tell its own.
	defaultQuota = 2 << 30
)

// Space is how full etcd is.
type Space struct {
	UsedBytes, QuotaBytes int64
	// FileBytes is the largest of the members' databases, free pages included. The quota applies to that.
	FileBytes int64
	// QuotaIsGuess means that neither etcd nor the settings tell the quota.
	QuotaIsGuess bool
	// NoRoom, if not empty, says why etcd must be given nothing more whatever its use, and what to do about that.
	NoRoom string
}

// Conn is a client of etcd.
type Conn struct {
	*clientv3.Client
	members []*member
	space   atomic.Pointer[Space]
	stop    context.CancelFunc
	probes  sync.WaitGroup

	mu      sync.Mutex
	current *member
}

type member struct {
	address string
	client  *clientv3.Client
	heardAt time.Time
	status  *etcdserverpb.StatusResponse // nil if it does not answer, or has no leader
}

// Dial does not wait for etcd to answer.
func Dial(cfg Config) (*Conn, error) {
	client, err := cfg.client(cfg.Members...)
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	c := &Conn{Client: client, stop: stop}
	c.space.Store(&Space{QuotaBytes: defaultQuota})
	for _, address := range cfg.Members {
		m := &member{address: address, heardAt: time.Now()}
		if m.client, err = cfg.client(address); err != nil {
			return nil, errors.Join(err, c.Close())
		}
		c.members = append(c.members, m)
	}
	for _, m := range c.members {
		c.probes.Go(func() { c.probe(ctx, m) })
	}
	return c, nil
}

func (c *Conn) probe(ctx context.Context, m *member) {
	maintenance := etcdserverpb.NewMaintenanceClient(m.client.ActiveConnection())
	for {
		attempt, cancel := context.WithTimeout(ctx, probeTimeout)
		status, err := maintenance.Status(attempt, &etcdserverpb.StatusRequest{})
		if cancel(); err != nil || status.Leader == 0 {
			status = nil
		}
		c.heard(m, status)
		if retry.Sleep(ctx, probeInterval) != nil {
			return
		}
	}
}

// heard prefers etcd's own leader, which saves each write a hop.
func (c *Conn) heard(from *member, status *etcdserverpb.StatusResponse) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if from.status = status; status != nil {
		from.heardAt = time.Now()
	}
	rank := func(m *member) uint64 {
		switch {
		case m == nil || m.status == nil:
			return 0
		case m.status.Leader == m.status.Header.GetMemberId():
			return 2*m.status.RaftTerm + 2
		default:
			return 2*m.status.RaftTerm + 1
		}
	}
	best := c.current
	for _, m := range c.members {
		if rank(m) > rank(best) {
			best = m
		}
	}
	if best != c.current && len(c.members) > 1 {
		c.SetEndpoints(best.address)
	}
	if c.current = best; from == best && status != nil {
		space := Space{UsedBytes: status.DbSizeInUse, FileBytes: status.DbSize, QuotaBytes: defaultQuota}
		if status.DbSizeQuota > 0 {
			space.QuotaBytes = status.DbSizeQuota
		}
		c.space.Store(&space)
	}
}

// Space returns how full etcd was a moment ago.
func (c *Conn) Space() Space { return *c.space.Load() }

// Silent returns the addresses of the members that have not answered of late, or have no leader.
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
	c.probes.Wait()
	for _, m := range c.members {
		_ = m.client.Close()
	}
	return c.Client.Close()
}

package etcdserver

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"golang.org/x/sync/errgroup"

	"github.com/flatdfs/flatdfs/internal/etcdserver/notice"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// logBuffer can be read while servers write to it.
type logBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

// take returns what was logged since the last call.
func (b *logBuffer) take() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	defer b.text.Reset()
	return b.text.String()
}

func (b *logBuffer) logger() *slog.Logger { return slog.New(slog.NewTextHandler(b, nil)) }

func freeAddresses(t *testing.T, n int) (addresses []string) {
	for range n {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		must(t, err)
		defer l.Close()
		addresses = append(addresses, l.Addr().String())
	}
	return addresses
}

// startMembers returns each member with a function that stops it.
func startMembers(t *testing.T, n int, log *slog.Logger) (members []*member, stops []func()) {
	addresses, servers := freeAddresses(t, 2*n), make([]*Server, n)
	var starting errgroup.Group
	for i := range n {
		cfg := Config{
			Dir: t.TempDir(), Listen: addresses[n+i], PeerListen: addresses[i], Peers: addresses[:n], Log: log,
		}
		starting.Go(func() (err error) {
			servers[i], err = Start(t.Context(), cfg)
			return err
		})
	}
	must(t, starting.Wait())
	for _, s := range servers {
		ctx, cancel := context.WithCancel(context.Background())
		done := make(chan error)
		go func() { done <- s.Serve(ctx) }()
		stop := sync.OnceFunc(func() { cancel(); must(t, <-done) })
		t.Cleanup(stop)
		members, stops = append(members, s.current.Load()), append(stops, stop)
	}
	return members, stops
}

func TestMembersDefragmentOneAtATimeAsFollowersThatClientsHaveLeft(t *testing.T) {
	t.Parallel()
	members, _ := startMembers(t, 3, slog.New(slog.DiscardHandler))
	var pausing atomic.Int32
	var all errgroup.Group
	for i, m := range members {
		all.Go(func() error {
			return m.defragment(t.Context(), func() bool {
				defer pausing.Add(-1)
				if pausing.Add(1) > 1 {
					t.Error("two members pause at once")
				}
				if m.leads() {
					t.Error("the leader pauses")
				}
				status, err := m.cfg.askStatus(t.Context(), m.etcd.Server.Cluster().Member(m.id()))
				if err != nil || !notice.Read(status).Pausing || status.Leader != 0 {
					t.Errorf("member %d does not tell new and old masters to leave: %v, %v", i, status, err)
				}
				time.Sleep(2 * leaveTime) // long enough for the others to ask
				return true
			})
		})
	}
	must(t, all.Wait())
	for i, m := range members {
		if m.defragmented.Load() != 1 {
			t.Errorf("member %d was not defragmented", i)
		}
	}
}

func TestARestartWaitsForTheTurnAndKeepsIt(t *testing.T) {
	t.Parallel()
	members, _ := startMembers(t, 3, slog.New(slog.DiscardHandler))
	ctx, cancel := context.WithCancel(t.Context())
	restarting := make(chan *member, len(members))
	var work sync.WaitGroup
	for _, m := range members {
		wanted := make(chan error, 1)
		wanted <- errNewAuthorities
		work.Go(func() {
			if m.awaitRestart(ctx, wanted) != nil {
				restarting <- m
			}
		})
	}
	if first := <-restarting; first.leads() {
		t.Error("the leader restarts")
	}
	time.Sleep(4 * leaveTime)
	cancel()
	if work.Wait(); len(restarting) > 0 {
		t.Error("two members restart at once")
	}
}

func TestOnlyAnUrgentPauseGoesAheadWhileAPeerIsDown(t *testing.T) {
	t.Parallel()
	members, stops := startMembers(t, 3, slog.New(slog.DiscardHandler))
	stops[2]()
	if err := members[0].takeTurn(t.Context(), false); !errors.Is(err, errPeerUnfit) {
		t.Fatalf("with a peer down: %v", err)
	}
	must(t, members[0].takeTurn(t.Context(), true))
	if err := members[1].takeTurn(t.Context(), true); !errors.Is(err, errTurnTaken) {
		t.Fatalf("with the turn taken: %v", err)
	}
}

func TestHealthyMembersLogNothingAfterTheirStart(t *testing.T) {
	t.Parallel()
	for _, n := range []int{1, 3} {
		t.Run(fmt.Sprint(n), func(t *testing.T) {
			t.Parallel()
			var log logBuffer
			members, _ := startMembers(t, n, log.logger())
			if text := log.take(); n == 1 && text != "" {
				t.Errorf("a lone member logged at its start:\n%s", text)
			}
			for _, m := range members {
				client, err := m.cfg.dial([]string{m.cfg.Listen})
				must(t, err)
				client.Watch(t.Context(), "key")
				_, err = client.Put(t.Context(), "key", "value")
				must(t, err)
				maintenance := etcdserverpb.NewMaintenanceClient(client.ActiveConnection())
				_, err = maintenance.Defragment(t.Context(), &etcdserverpb.DefragmentRequest{})
				must(t, err)
				_ = client.Close()
			}
			for line := range strings.Lines(log.take()) {
				if !strings.Contains(line, "slow fdatasync") { // the machine is to blame
					t.Error(line)
				}
			}
		})
	}
}

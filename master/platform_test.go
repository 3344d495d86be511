package master

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/flatdfs/flatdfs/chunkserver"
	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/internal/etcdserver"
	"github.com/flatdfs/flatdfs/master/internal/platform"
)

// orchestrated is a real cluster under a platform that says what the test wants.
type orchestrated struct {
	platform.None
	*testing.T
	client *client.Client
	stops  map[string]func() // by server; each returns once it has stopped

	mu      sync.Mutex
	intents map[string]platform.Intent
	reasons []string
}

func (o *orchestrated) Intent(server, _ string) platform.Intent {
	o.mu.Lock()
	defer o.mu.Unlock()
	return max(o.intents[server], platform.Wanted)
}

func (o *orchestrated) Announce(e platform.Event) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.reasons = append(o.reasons, e.Reason)
}

func (o *orchestrated) decide(intent platform.Intent, servers ...string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, server := range servers {
		o.intents[server] = intent
	}
}

func (o *orchestrated) heard(reason string) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.Contains(o.reasons, reason)
}

func (o *orchestrated) await(reason string) {
	o.Helper()
	for deadline := time.Now().Add(time.Minute); !o.heard(reason); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			o.Fatalf("no event %s", reason)
		}
	}
}

func (o *orchestrated) must(err error) {
	if o.Helper(); err != nil {
		o.Fatal(err)
	}
}

func (o *orchestrated) run(serve func(context.Context, net.Listener) error) (address string, stop func()) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	o.must(err)
	ctx, cancel := context.WithCancel(context.Background())
	var done sync.WaitGroup
	done.Go(func() {
		if err := serve(ctx, listener); err != nil {
			o.Error(err)
		}
	})
	stop = func() { cancel(); done.Wait() }
	o.Cleanup(stop)
	return listener.Addr().String(), stop
}

const testFiles = 1200

// orchestrate starts the servers, all on one node, and writes files to them.
func orchestrate(t *testing.T, copies int, repairAfter time.Duration, servers ...string) *orchestrated {
	t.Parallel()
	o := &orchestrated{T: t, intents: map[string]platform.Intent{}, stops: map[string]func(){}}
	dir, log := t.TempDir(), slog.New(slog.DiscardHandler)
	etcd, err := etcdserver.Start(t.Context(), etcdserver.Config{
		Dir: filepath.Join(dir, "etcd"), Listen: "127.0.0.1:0", Log: log,
	})
	o.must(err)
	o.run(func(ctx context.Context, unused net.Listener) error { defer unused.Close(); return etcd.Serve(ctx) })
	m, err := New(Config{Etcd: []string{etcd.Address()}, Replicas: copies, RepairAfter: repairAfter, Log: log})
	o.must(err)
	m.termConfig.Platform = o
	address, _ := o.run(m.Serve)
	for _, name := range servers {
		s, err := chunkserver.New(chunkserver.Config{
			Masters: []string{address}, Devices: []string{filepath.Join(dir, name)}, CreateSize: 256 << 20,
			Name: name, Node: "node", AskBeforeStop: true, Log: log,
		})
		o.must(err)
		for _, o.stops[name] = o.run(s.Serve); !s.Ready() && !t.Failed(); {
			time.Sleep(10 * time.Millisecond)
		}
	}
	t.Cleanup(func() { o.decide(platform.ShutDown, servers...) })
	o.client, err = client.Dial(t.Context(), address)
	o.must(err)
	t.Cleanup(func() { _ = o.client.Close() })
	o.eachFile(func(name string) error { return o.client.WriteFile(t.Context(), name, []byte(name)) })
	return o
}

func (o *orchestrated) eachFile(do func(name string) error) {
	var all sync.WaitGroup
	for i := range testFiles {
		all.Go(func() {
			if err := do(fmt.Sprint("/", i)); err != nil {
				o.Error(err)
			}
		})
	}
	all.Wait()
}

func TestRetiredServersHandOverTheOnlyCopiesBeforeTheyStop(t *testing.T) {
	o := orchestrate(t, 1, time.Hour, "a", "b", "c")
	o.decide(platform.Retired, "b", "c")
	var stopping sync.WaitGroup
	stopping.Go(o.stops["b"])
	stopping.Go(o.stops["c"])
	stopping.Wait()
	o.eachFile(func(name string) error {
		data, err := o.client.ReadFile(t.Context(), name)
		if err == nil && string(data) != name {
			err = fmt.Errorf("%s holds %q", name, data)
		}
		return err
	})
	if o.await("RepairFinished"); o.heard("DiskLost") || o.heard("BlocksLost") {
		t.Error("a loss was announced")
	}
}

func TestAScaleDownThatLeavesTooFewServersIsBlocked(t *testing.T) {
	o := orchestrate(t, 2, time.Hour, "a", "b")
	o.await("CopiesShareNodes")
	o.decide(platform.Retired, "b")
	if o.await("ScaleDownBlocked"); o.heard("DiskDraining") {
		t.Error("the disk is drained all the same")
	}
}

func TestAShutdownIsNoLossButALostVolumeIs(t *testing.T) {
	o := orchestrate(t, 1, time.Millisecond, "a")
	o.decide(platform.ShutDown, "a")
	o.stops["a"]()
	if time.Sleep(6 * time.Second); o.heard("DiskLost") {
		t.Error("a disk that was shut down is given up")
	}
	o.decide(platform.VolumeGone, "a")
	o.await("DiskLost")
	o.await("BlocksLost")
}

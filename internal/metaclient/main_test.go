package metaclient_test

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"path"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/flatdfs/flatdfs/internal/etcdserver"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/master"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// env is a master of its own for one test, with a client and its session. Empty files need no chunkserver.
type env struct {
	*metaclient.Client
	t       *testing.T
	ctx     context.Context
	address string
	session *metaclient.Session
}

func start(t *testing.T, cfg master.Config) *env {
	t.Helper()
	t.Parallel()
	e, log := &env{t: t, ctx: t.Context()}, slog.New(slog.DiscardHandler)
	etcd := get(etcdserver.Start(e.ctx, etcdserver.Config{Dir: t.TempDir(), Listen: "127.0.0.1:0", Log: log}))(t)
	serve(t, etcd.Serve)
	cfg.Etcd, cfg.Log = []string{etcd.Address()}, log
	m := get(master.New(cfg))(t)
	listener := get(new(net.ListenConfig).Listen(e.ctx, "tcp", "127.0.0.1:0"))(t)
	serve(t, func(ctx context.Context) error { return m.Serve(ctx, listener) })
	e.address = listener.Addr().String()
	return e.dial(rpc.Dialer{})
}

func serve(t *testing.T, run func(context.Context) error) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- run(ctx) }()
	t.Cleanup(func() {
		cancel()
		must(t, <-done)
	})
}

// dial returns another client of the same master.
func (e env) dial(dialer rpc.Dialer) *env {
	cfg := metaclient.Config{Masters: []string{e.address}, Dialer: dialer, Patience: time.Minute}
	e.Client = get(metaclient.Dial(e.ctx, cfg))(e.t)
	e.t.Cleanup(func() { must(e.t, e.Close(func() bool { return true })) })
	must(e.t, e.InSession(e.ctx, func(s *metaclient.Session) error {
		e.session = s
		return nil
	}))
	return &e
}

// tree returns all entries by their paths.
func (e *env) tree() map[string]metaclient.Entry {
	all := map[string]metaclient.Entry{}
	var visit func(name string, entry metaclient.Entry)
	visit = func(name string, entry metaclient.Entry) {
		all[name] = entry
		for after, more := "", entry.Mode.IsDir(); more; {
			page, hasMore, err := e.List(e.ctx, entry.Inode, after)
			must(e.t, err)
			for _, child := range page {
				after = string(child.Name)
				visit(path.Join(name, after), metaclient.NewEntry(child))
			}
			more = hasMore
		}
	}
	visit("/", metaclient.NewEntry(get(e.Lookup(e.ctx, "/", new(wire.Lookup)))(e.t).Entry))
	return all
}

func mkdir(name string) *wire.Request {
	return &wire.Request{Op: &wire.Request_Mkdir{Mkdir: &wire.Mkdir{Path: []byte(name)}}}
}

func create(name string) *wire.Request {
	l := layout.ForSize(0)
	op := &wire.Commit{Path: []byte(name), Low: uint32(l.Low), High: uint32(l.High)}
	return &wire.Request{Op: &wire.Request_Commit{Commit: op}}
}

func symlink(target, name string) *wire.Request {
	return &wire.Request{Op: &wire.Request_Symlink{Symlink: &wire.Symlink{Path: []byte(name), Target: []byte(target)}}}
}

func link(from, to string) *wire.Request {
	return &wire.Request{Op: &wire.Request_Link{Link: &wire.Link{From: []byte(from), To: []byte(to)}}}
}

func rename(from, to string) *wire.Request {
	return &wire.Request{Op: &wire.Request_Rename{Rename: &wire.Rename{From: []byte(from), To: []byte(to)}}}
}

func remove(op *wire.Remove) *wire.Request {
	return &wire.Request{Op: &wire.Request_Remove{Remove: op}}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func get[T any](v T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		must(t, err)
		return v
	}
}

func wantError(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

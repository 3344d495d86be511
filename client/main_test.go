package client_test

import (
	"context"
	"errors"
	"math/rand/v2"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/pkg/localcluster"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// env is a cluster of its own for one test.
type env struct {
	*client.Client
	t       *testing.T
	ctx     context.Context
	cfg     localcluster.Config
	cluster *localcluster.Cluster
}

func start(t *testing.T, cfg localcluster.Config) *env {
	t.Helper()
	t.Parallel()
	cfg.Dir = t.TempDir()
	if cfg.DiskSize == 0 {
		cfg.DiskSize = 1 << 30
	}
	e := &env{t: t, ctx: t.Context(), cfg: cfg}
	e.up()
	t.Cleanup(e.down)
	return e
}

func single(t *testing.T) *env { return start(t, localcluster.Config{Chunkservers: 1}) }

func (e *env) up() {
	e.cluster = get(localcluster.Start(e.ctx, e.cfg))(e.t)
	e.Client = get(client.Dial(e.ctx, e.cluster.Address()))(e.t)
}

func (e *env) down() { must(e.t, errors.Join(e.Close(), e.cluster.Close())) }

func (e *env) restart() {
	e.down()
	e.up()
}

func (e *env) dial(options ...client.Option) *client.Client {
	c := get(client.Dial(e.ctx, e.cluster.Address(), options...))(e.t)
	e.t.Cleanup(func() { _ = c.Close() })
	return c
}

func (e *env) awaitStatus(what string, ok func(*client.Status) bool) {
	e.t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(50 * time.Millisecond) {
		s := get(e.Status(e.ctx))(e.t)
		if ok(s) {
			return
		}
		if time.Now().After(deadline) {
			e.t.Fatalf("still waiting for %s: %+v", what, s)
		}
	}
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

func randomBytes(seed uint64, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16), byte(seed >> 24)}).Read(data)
	return data
}

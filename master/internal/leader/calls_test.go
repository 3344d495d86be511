package leader

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"

	"github.com/flatdfs/flatdfs/internal/etcdserver"
	"github.com/flatdfs/flatdfs/master/internal/etcdconn"
	"github.com/flatdfs/flatdfs/master/internal/journal"
	"github.com/flatdfs/flatdfs/master/internal/platform"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

type switchedLease struct{ ranOut atomic.Bool }

func (l *switchedLease) Valid() bool { return !l.ranOut.Load() }

// lookups is a stream that asks for the root twice, and lets the lease run out in between.
type lookups struct {
	grpc.ServerStream
	ctx      context.Context
	lease    *switchedLease
	asked    int
	answered chan struct{}
}

func (s *lookups) Context() context.Context { return s.ctx }

func (s *lookups) Recv() (*wire.CallBatch, error) {
	if s.asked++; s.asked > 2 {
		return nil, io.EOF
	} else if s.asked == 2 {
		<-s.answered
		s.lease.ranOut.Store(true)
	}
	root := &wire.Request{Op: &wire.Request_Lookup{Lookup: &wire.Lookup{Path: []byte("/")}}}
	return &wire.CallBatch{Requests: []*wire.Request{root}}, nil
}

func (s *lookups) Send(*wire.CallReplies) error {
	s.answered <- struct{}{}
	return nil
}

// A leader that was frozen has open streams, and nothing but its lease to tell it that another may lead.
func TestAnOpenStreamGetsNoAnswerOnceTheLeaseMayHaveRunOut(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	log := slog.New(slog.DiscardHandler)
	server, err := etcdserver.Start(t.Context(), etcdserver.Config{Dir: t.TempDir(), Listen: "127.0.0.1:0", Log: log})
	must(err)
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	running.Go(func() { _ = server.Serve(t.Context()) })
	etcd, err := etcdconn.Dial(etcdconn.Config{Members: []string{server.Address()}})
	must(err)
	defer etcd.Close()
	follower, err := journal.Load(t.Context(), etcd.Client)
	must(err)
	fence := clientv3.Compare(clientv3.Version(journal.LeaderKey), "=", 0)
	state, writer, err := follower.Promote(t.Context(), fence, log)
	must(err)

	stream := &lookups{ctx: t.Context(), lease: new(switchedLease), answered: make(chan struct{}, 1)}
	cfg := Config{EtcdSpace: etcd.Space, Platform: platform.None{}, Metrics: NewMetrics(nil), Log: log}
	term := New(t.Context(), cfg, state, writer, stream.lease)
	running.Go(func() { _ = term.Run() })
	if err := term.Calls(stream); !errors.Is(err, ErrNotLeader) || len(stream.answered) > 0 {
		t.Errorf("the stream ended with %v, after %d more answers", err, len(stream.answered))
	}
}

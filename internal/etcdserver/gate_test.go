package etcdserver

import (
	"fmt"
	"log/slog"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

func TestAPhysicalCompactionIsWaitedForAndSurvivesAStop(t *testing.T) {
	t.Parallel()
	members, stops := startMembers(t, 1, slog.New(slog.DiscardHandler))
	m := members[0]
	etcd, err := m.cfg.dial([]string{m.listener.Addr().String()})
	must(t, err)
	defer etcd.Close()
	overwrite := func() (revision int64) {
		for range 100 {
			var puts []clientv3.Op
			for i := range 100 {
				puts = append(puts, clientv3.OpPut(fmt.Sprint(i), string(make([]byte, 1000))))
			}
			reply, err := etcd.Txn(t.Context()).Then(puts...).Commit()
			must(t, err)
			revision = reply.Header.Revision
		}
		return revision
	}
	revision := overwrite()
	_, err = etcd.Compact(t.Context(), revision, clientv3.WithCompactPhysical())
	if must(t, err); m.etcd.Server.Backend().SizeInUse() > 2<<20 {
		t.Errorf("%d bytes are still in use", m.etcd.Server.Backend().SizeInUse())
	}

	revision = overwrite()
	go func() { _, _ = etcd.Compact(t.Context(), revision, clientv3.WithCompactPhysical()) }()
	for m.etcd.Server.KV().FirstRev() < revision {
		time.Sleep(time.Millisecond)
	}
	stops[0]() // a panic fails the test
}

package journal

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/hashicorp/go-msgpack/v2/codec"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"github.com/flatdfs/flatdfs/internal/etcdserver"
	"github.com/flatdfs/flatdfs/master/internal/election"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
)

var clock atomic.Int64 // makes each leader start one second after the previous one

var quiet = slog.New(slog.DiscardHandler)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func startEtcd(t *testing.T) *clientv3.Client {
	t.Parallel()
	server, err := etcdserver.Start(t.Context(), etcdserver.Config{Dir: t.TempDir(), Listen: "127.0.0.1:0", Log: quiet})
	must(t, err)
	stopped := make(chan error)
	go func() { stopped <- server.Serve(t.Context()) }()
	etcd, err := clientv3.New(clientv3.Config{Endpoints: []string{server.Address()}, Logger: zap.NewNop()})
	must(t, err)
	t.Cleanup(func() { must(t, errors.Join(etcd.Close(), <-stopped)) })
	return etcd
}

type testLeader struct {
	t      *testing.T
	state  *namespace.State
	writer *Writer
	lease  *election.Lease
	links  int
}

func load(t *testing.T, etcd *clientv3.Client) *Follower {
	f, err := Load(t.Context(), etcd)
	must(t, err)
	t.Cleanup(f.Close)
	return f
}

func promote(t *testing.T, f *Follower) (l *testLeader, err error) {
	l = &testLeader{t: t}
	l.lease, err = election.Campaign(t.Context(), f.etcd, LeaderKey, "test", func(string) {})
	must(t, err)
	t.Cleanup(l.lease.Resign)
	if l.state, l.writer, err = f.Promote(t.Context(), l.lease.Fence(), quiet); err == nil {
		l.state.BeginIDRange(namespace.Time(clock.Add(1e9)), 1)
	}
	return l, err
}

func lead(t *testing.T, etcd *clientv3.Client) *testLeader {
	l, err := promote(t, load(t, etcd))
	must(t, err)
	return l
}

// record creates that many symbolic links of 4 KiB each, and returns the record that holds them.
func (l *testLeader) record(links int) Batch {
	session, err := l.state.OpenSession(namespace.Owner{}, 0)
	must(l.t, err)
	_, err = l.state.Once(namespace.Call{Session: session}, 0, func(c namespace.Change) (namespace.Outcome, error) {
		for range links {
			l.links++
			name := fmt.Sprint(l.state.Epoch(), "-", l.links)
			_, err := c.Symlink(strings.Repeat("t", 4096), name, namespace.Attrs{})
			must(l.t, err)
		}
		return namespace.Outcome{}, nil
	})
	must(l.t, err)
	r, _ := l.state.Cut()
	return Batch{Record: r.Encode(), Epoch: l.state.Epoch()}
}

func (l *testLeader) checkpoint() {
	b := Batch{Checkpointed: l.state.Latest()}
	for _, key := range l.state.DirtyPages() {
		b.Pages = append(b.Pages, Page{key, l.state.TakePage(key).Encode()})
	}
	must(l.t, l.writer.Append(l.t.Context(), b))
}

func wantLinks(t *testing.T, f *Follower, want int64) {
	t.Helper()
	if got := f.state.Counts().Symlinks; got != want {
		t.Fatalf("%d links, want %d", got, want)
	}
}

func TestBatchesPastTheLimitsOfEtcdAreSplit(t *testing.T) {
	etcd := startEtcd(t)
	l, standby := lead(t, etcd), load(t, etcd)
	must(t, l.writer.Append(t.Context(), l.record(1000)))
	for range 200 { // each adds a page
		must(t, l.writer.Append(t.Context(), l.record(1)))
	}
	wantLinks(t, load(t, etcd), 1200)
	for standby.applied < l.state.Latest() {
		must(t, standby.next(t.Context()))
	}
	wantLinks(t, standby, 1200)

	l.checkpoint()
	left, err := etcd.Get(t.Context(), logPrefix, clientv3.WithPrefix(), clientv3.WithCountOnly())
	if err != nil || left.Count != 1 {
		t.Fatalf("the log still has %v keys (%v)", left.Count, err)
	}
	must(t, l.writer.Append(t.Context(), l.record(1)))
	wantLinks(t, load(t, etcd), 1201)
}

func TestADeposedLeaderCannotWrite(t *testing.T) {
	etcd := startEtcd(t)
	old := lead(t, etcd)
	must(t, old.writer.Append(t.Context(), old.record(1)))
	old.lease.Resign()
	next := lead(t, etcd)
	if err := old.writer.Append(t.Context(), old.record(1)); !errors.Is(err, ErrDeposed) || old.lease.Valid() {
		t.Fatalf("the old leader's write returned %v", err)
	}
	must(t, next.writer.Append(t.Context(), next.record(2)))
	wantLinks(t, load(t, etcd), 3)
}

func TestATransactionWhoseReplyWasLostRunsOnce(t *testing.T) {
	etcd := startEtcd(t)
	l := lead(t, etcd)
	unaware, b := *l.writer, l.record(1)
	late := unaware
	must(t, l.writer.Append(t.Context(), b))
	must(t, unaware.Append(t.Context(), b))
	must(t, unaware.Append(t.Context(), l.record(1)))
	if err := late.Append(t.Context(), b); err == nil {
		t.Error("a copy that came two transactions late was accepted")
	}
	wantLinks(t, load(t, etcd), 2)
}

func TestAnUnfinishedRecordIsIgnored(t *testing.T) {
	etcd := startEtcd(t)
	for part := range 3 {
		_, err := etcd.Put(t.Context(), partKey(1, part), "\x00left by a leader that died")
		must(t, err)
	}
	l := lead(t, etcd)
	must(t, l.writer.Append(t.Context(), l.record(300)))
	must(t, l.writer.Append(t.Context(), l.record(1)))
	wantLinks(t, load(t, etcd), 301)
}

func TestAStandbyThatMissedRecordsDoesNotLead(t *testing.T) {
	etcd := startEtcd(t)
	l, standby := lead(t, etcd), load(t, etcd)
	must(t, l.writer.Append(t.Context(), l.record(1)))
	l.checkpoint()
	l.lease.Resign()
	if _, err := promote(t, standby); !errors.Is(err, errBehind) {
		t.Fatalf("got %v", err)
	}
}

func TestAStandbyDoesNotSpliceItsFutureOntoARestoredLog(t *testing.T) {
	etcd := startEtcd(t)
	l := lead(t, etcd)
	must(t, l.writer.Append(t.Context(), l.record(1)))
	backup := l.writer.head.encode()
	must(t, l.writer.Append(t.Context(), l.record(1)))
	following, promoted := load(t, etcd), load(t, etcd)
	l.lease.Resign()
	_, err := etcd.Txn(t.Context()).Then(clientv3.OpPut(headKey, backup), clientv3.OpDelete(partKey(2, 0))).Commit()
	must(t, err)

	l = lead(t, etcd)
	must(t, l.writer.Append(t.Context(), l.record(5)))
	if _, _, err := promoted.Promote(t.Context(), l.lease.Fence(), quiet); !errors.Is(err, errBehind) {
		t.Errorf("promoting: %v", err)
	}
	must(t, l.writer.Append(t.Context(), l.record(1)))
	for err == nil && following.applied < 3 {
		err = following.next(t.Context())
	}
	if !errors.Is(err, errBehind) {
		t.Errorf("following: %v", err)
	}
}

func TestANewerFormatIsRefused(t *testing.T) {
	etcd := startEtcd(t)
	_, err := etcd.Put(t.Context(), headKey, string(rune(namespace.FormatVersion+1))+"anything")
	must(t, err)
	if _, err := Load(t.Context(), etcd); !errors.Is(err, namespace.ErrNewerFormat) {
		t.Fatalf("got %v", err)
	}
}

func FuzzHeadAndKey(f *testing.F) {
	f.Add(head{Last: 9, Checkpointed: 3}.encode())
	f.Add(partKey(12, 3))
	f.Fuzz(func(t *testing.T, text string) {
		if h, err := decodeHead([]byte(text)); err == nil {
			if again, err := decodeHead([]byte(h.encode())); err != nil || again != h {
				t.Fatalf("%v became %v (%v)", h, again, err)
			}
		}
		if seq, part, err := parsePartKey(text); err == nil {
			if seq2, part2, err := parsePartKey(partKey(seq, part)); err != nil || seq2 != seq || part2 != part {
				t.Fatalf("%q does not survive", text)
			}
		}
	})
}

func FuzzBackup(f *testing.F) {
	var entries []byte
	e := codec.NewEncoderBytes(&entries, msgpack)
	for _, value := range []any{namespace.FormatVersion, backupEntry{Key: headKey, Value: []byte("x")}, backupEntry{}} {
		e.MustEncode(value)
	}
	f.Add(entries, uint(3))
	f.Fuzz(func(t *testing.T, body []byte, flip uint) {
		file := append(fmt.Appendf(nil, backupTitle, 1), body...)
		sum := sha256.Sum256(file)
		file = append(file, sum[:]...)
		read := func() error { return readBackup(bytes.NewReader(file), func(backupEntry) error { return nil }) }
		if err := read(); err != nil && bytes.Equal(body, entries) {
			t.Fatal(err)
		}
		if file[flip%uint(len(file))] ^= 1; read() == nil {
			t.Fatal("a backup with a flipped bit was accepted")
		}
	})
}

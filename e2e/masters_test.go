//go:build linux

package e2e

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/flatdfs/flatdfs/client"
)

func TestCallersSeeNoErrorWhenAnyOneProcessDiesOrHangs(t *testing.T) {
	t.Parallel()
	for _, sig := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM, syscall.SIGSTOP} {
		t.Run(sig.String(), func(t *testing.T) {
			t.Parallel()
			c := startCluster(t, shape{etcd: 3, masters: 2, chunkservers: 3, replicas: 3})
			tr := startTraffic(c, 1, 2)
			leader, standby := c.leader()
			for _, p := range slices.Concat(c.chunkservers[:2], []*process{leader, standby}, c.etcd) {
				tr.awaitProgress()
				if sig == syscall.SIGSTOP {
					p.signal(sig)
				} else if err := p.stop(sig); err != nil && sig == syscall.SIGTERM {
					t.Errorf("%s: %v", nameOf(p), err)
				}
				tr.awaitProgress()
				if tr.awaitProgress(); sig == syscall.SIGSTOP {
					p.signal(syscall.SIGCONT)
				} else {
					p.start()
				}
				c.awaitDisks(3)
			}
			tr.verify(c)
			must(t, errors.Join(tr.errors...))
		})
	}
}

func TestACommitWhoseReplyIsLostTakesEffectOnceAlsoAcrossAFailover(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{masters: 2, chunkservers: 1, replicas: 1, masterFlags: []string{"--grace", "0"}})
	leader, standby := c.leader()
	p := newProxy(t, leader.address)
	must(t, standby.stop(syscall.SIGTERM)) // so that the client can reach the leader only through the proxy
	sdk, err := client.Dial(t.Context(), p.address+","+standby.address)
	must(t, err)
	defer sdk.Close()
	must(t, sdk.WriteFile(t.Context(), "/first", []byte("this fetches a grant")))

	for i, then := range []func(){p.cut, func() { standby.start(); _ = leader.stop(syscall.SIGKILL) }} {
		name, done := fmt.Sprint("/", i), make(chan error, 1)
		p.swallow.Store(true)
		go func() { done <- sdk.WriteFile(t.Context(), name, []byte("once"), client.IfAbsent()) }()
		eventually(t, "the commit", func() error { return command(t, leader.address, "stat", name).Run() })
		then()
		p.swallow.Store(false)
		if err := <-done; err != nil {
			t.Fatalf("the retry ran again: %v", err)
		}
	}
	must(t, sdk.Close())
	c.awaitTidy()
	wantText(t, c.address(), "/0", "once")
	wantText(t, c.address(), "/1", "once")
}

func TestAFrozenLeaderServesNothingStaleWhenItGoesOn(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{masters: 2, chunkservers: 1, replicas: 1, masterFlags: []string{"--grace", "0"}})
	leader, standby := c.leader()
	old, err := client.Dial(t.Context(), leader.address)
	must(t, err)
	defer old.Close()
	must(t, old.WriteFile(t.Context(), "/f", []byte("old")))
	leader.signal(syscall.SIGSTOP)
	putText(t, standby.address, "/f", "new")
	putText(t, standby.address, "/taken", "new")

	// These wait in the frozen leader's socket, and are the first thing that it sees.
	results := make(chan error, 2)
	go func() {
		data, err := old.ReadFile(t.Context(), "/f")
		if err == nil && string(data) != "new" {
			err = errors.New("a stale read")
		}
		results <- err
	}()
	go func() {
		err := old.WriteFile(t.Context(), "/taken", nil, client.IfAbsent())
		if errors.Is(err, fs.ErrExist) {
			results <- nil
		} else {
			results <- fmt.Errorf("creating a file that exists: %w", err)
		}
	}()
	time.Sleep(300 * time.Millisecond)
	leader.signal(syscall.SIGCONT)
	must(t, errors.Join(<-results, <-results))
	c.awaitTidy()
	wantText(t, c.address(), "/taken", "new")
}

// A leader that is cut off from etcd keeps running, and keeps its clients' streams. Only its own clock can
// tell it that its lease may have expired.
func TestALeaderThatIsCutOffFromEtcdAnswersNoRead(t *testing.T) {
	t.Parallel()
	c := newCluster(t, shape{masters: 2, chunkservers: 1, replicas: 1})
	leader, standby, link := c.masters[0], c.masters[1], newProxy(t, c.etcd[0].address)
	leader.set("--etcd", link.address)
	for _, p := range []*process{c.etcd[0], leader, c.chunkservers[0]} {
		p.start()
	}
	c.awaitDisks(1)
	standby.start()
	putText(t, leader.address, "/f", "x")
	calls, _, err := lookUp(t.Context(), narrow(t, leader.address), "/f")
	must(t, err)

	link.swallow.Store(true) // so that no new connection gets through its handshake
	link.cut()
	eventually(t, "the standby to lead", func() error { return lacking(standby.output(), "master leads") })
	output(t, command(t, standby.address, "rm", "/f"))
	must(t, ignoring(calls.Send(lookupOf("/f")), io.EOF))
	if replies, err := calls.Recv(); err == nil {
		t.Errorf("after the file was removed, the old leader answers %v", replies)
	}
}

func TestAStandbyThatFellBehindCatchesUpAndDisturbsNobody(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{masters: 2, chunkservers: 1, replicas: 1, etcdFlags: []string{"--quota", "32MiB"}})
	leader, standby := c.leader()
	must(t, standby.stop(syscall.SIGTERM))
	standby.start()
	eventually(t, "the standby", func() error { return command(t, standby.address, "status").Run() })
	standby.signal(syscall.SIGSTOP)
	sdk := c.dial()
	for round := range 8 { // a checkpoint and a compaction for each MiB
		sample{"/churn", 400, 0}.each(t, func(i int) error {
			return sdk.Symlink(t.Context(), strings.Repeat("t", 4000), fmt.Sprint("/", round, "-", i))
		})
		sample{"/churn", 390, 0}.each(t, func(i int) error {
			return sdk.Remove(t.Context(), fmt.Sprint("/", round, "-", i))
		})
	}
	standby.signal(syscall.SIGCONT)
	if n := strings.Count(leader.output(), "master leads"); n != 1 {
		t.Errorf("the leader began %d terms", n)
	}
	must(t, leader.stop(syscall.SIGTERM))
	c.await("the standby to serve all links", func(s *client.Status) bool {
		return s.Leader == standby.address && s.Symlinks == 80
	})
}

func TestEtcdNearItsQuotaOrDown(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	// The master learns etcd's size some 400 ms late. The quota is large enough that this load cannot fill
	// its last 30 % in that time.
	c := startCluster(t, shape{chunkservers: 1, replicas: 1, etcdFlags: []string{"--quota", "96MiB"}})
	sdk := c.dial()
	must(t, sdk.Mkdir(t.Context(), "/links", 0o755))
	link := func(name string) error { return sdk.Symlink(t.Context(), strings.Repeat("t", 4000), "/links/"+name) }
	for round := 0; c.await("a status", func(*client.Status) bool { return true }).Writable; round++ {
		sample{files: 200}.each(t, func(i int) error {
			if err := link(fmt.Sprint(round, "-", i)); !errors.Is(err, syscall.ENOSPC) {
				return err
			}
			return nil
		})
		if round > 400 {
			t.Fatal("etcd never fills")
		}
	}
	// A checkpoint may make a little room, so go on until one is refused.
	// A refusal that is replayed from the log for a retry has only its error code, and not its message.
	for i, err := 0, error(nil); err == nil || !strings.Contains(err.Error(), "raise the quota"); i++ {
		if err != nil && !errors.Is(err, syscall.ENOSPC) || i > 20_000 {
			t.Fatalf("no create is refused for the quota: %.200v", err)
		}
		err = link(fmt.Sprint("last-", i))
	}
	c.run("rm", "-r", "/links")
	c.await("room", func(s *client.Status) bool { return s.Writable && s.EtcdUsedBytes < 12<<20 })
	eventually(t, "etcd's file to shrink", func() error {
		info, err := os.Stat(filepath.Join(c.etcdDir(0), "member", "snap", "db"))
		if err == nil && info.Size() > 48<<20 {
			err = fmt.Errorf("%d bytes", info.Size())
		}
		return err
	})

	_ = c.etcd[0].stop(syscall.SIGKILL)
	ctx, cancel := context.WithTimeout(t.Context(), 4*time.Second)
	defer cancel()
	if err := sdk.Mkdir(ctx, "/unknown", 0o755); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("without etcd: %v", err)
	}
	c.etcd[0].start()
	must(t, sdk.WriteFile(t.Context(), "/again", []byte("x")))
}

func TestEveryEtcdMemberInTurnLosesItsDisk(t *testing.T) {
	t.Parallel()
	c := newCluster(t, shape{etcd: 3, chunkservers: 1, replicas: 1})
	c.start()
	tr := startTraffic(c, 1, 1)
	for i, member := range c.etcd {
		tr.awaitProgress()
		_ = member.stop(syscall.SIGKILL)
		must(t, os.RemoveAll(c.etcdDir(i)))
		if i == 0 { // while its peers are silent, it must not come back as its old self
			c.etcd[1].signal(syscall.SIGSTOP)
			c.etcd[2].signal(syscall.SIGSTOP)
		}
		if member.start(); i == 0 {
			time.Sleep(3 * time.Second)
			c.etcd[1].signal(syscall.SIGCONT)
			c.etcd[2].signal(syscall.SIGCONT)
		}
		eventually(t, "the new member", func() error {
			_, after, _ := strings.Cut(member.output(), "as a new member")
			if !strings.Contains(after, "etcd is listening") {
				return errors.New(member.output())
			}
			return nil
		})
	}
	tr.verify(c)
	must(t, errors.Join(tr.errors...))
}

func TestStatusNamesAMemberOfEtcdThatIsDown(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	c := startCluster(t, shape{etcd: 3, chunkservers: 1, replicas: 1})
	_ = c.etcd[2].stop(syscall.SIGTERM)
	c.await("the member to be missed", func(s *client.Status) bool {
		return slices.Equal(s.EtcdMembersDown, []string{c.etcd[2].address})
	})
	c.etcd[2].start()
	c.await("the member to be back", func(s *client.Status) bool { return len(s.EtcdMembersDown) == 0 })
}

//go:build linux

package e2e

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc/codes"

	"github.com/flatdfs/flatdfs/client"
)

func dialEtcd(t testing.TB, members ...*process) *clientv3.Client {
	etcd, err := clientv3.New(clientv3.Config{Endpoints: strings.Split(addresses(members), ","), Logger: zap.NewNop()})
	must(t, err)
	t.Cleanup(func() { _ = etcd.Close() })
	return etcd
}

// useStockEtcd replaces the cluster's only etcd member with the etcd program that is installed.
func (c *cluster) useStockEtcd(quotaBytes int) {
	etcd, err := exec.LookPath("etcd")
	if err != nil {
		c.t.Skip("no etcd is installed")
	}
	url := "http://" + c.etcd[0].address
	c.etcd[0].args = []string{etcd, "--data-dir", c.etcdDir(0), "--quota-backend-bytes", fmt.Sprint(quotaBytes),
		"--listen-client-urls", url, "--advertise-client-urls", url, "--listen-peer-urls", "http://" + freeAddress(c.t)}
}

// raiseAlarm writes to that many keys until etcd raises its NOSPACE alarm. With one key, nearly all of the
// data is history that a compaction frees.
func raiseAlarm(t *testing.T, etcd *clientv3.Client, keys int) {
	t.Helper()
	for i := range 2000 {
		_, err := etcd.Put(t.Context(), fmt.Sprint("/filler/", i%keys), strings.Repeat("x", 200<<10))
		if errors.Is(err, rpctypes.ErrNoSpace) {
			return
		}
		// A busy machine can start an election, and etcd then drops what was on its way to the leader.
		if failed, ok := errors.AsType[rpctypes.EtcdError](err); !ok || failed.Code() != codes.Unavailable {
			must(t, err)
		}
	}
	t.Fatal("etcd never fills")
}

func awaitLog(t testing.TB, p *process, text string) {
	t.Helper()
	eventually(t, fmt.Sprintf("%q in %s", text, p.log), func() error {
		if !strings.Contains(p.output(), text) {
			return errors.New("it is not there")
		}
		return nil
	})
}

func (c *cluster) awaitWrite(name string) {
	c.t.Helper()
	eventually(c.t, "a write to succeed", func() error {
		ctx, cancel := context.WithTimeout(c.t.Context(), 5*time.Second)
		defer cancel()
		sdk, err := client.Dial(ctx, c.address())
		if err != nil {
			return err
		}
		defer sdk.Close()
		return sdk.WriteFile(ctx, name, []byte("x"))
	})
}

func TestAClusterFindsItsWayBackFromTheSpaceAlarm(t *testing.T) {
	t.Parallel()
	for name, members := range map[string]int{"one member": 1, "stock": 1, "one replaced": 3, "one down": 3} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, shape{
				etcd: members, masters: 2, chunkservers: 1, replicas: 1, etcdFlags: []string{"--quota", "16MiB"},
			})
			if name == "stock" {
				c.useStockEtcd(16 << 20)
			}
			c.start()
			putText(t, c.address(), "/f", "kept")
			for _, master := range c.masters {
				_ = master.stop(syscall.SIGKILL)
			}
			last := c.etcd[members-1]
			etcd := dialEtcd(t, last)
			raiseAlarm(t, etcd, 1)
			if members > 1 {
				// Any member may have raised the alarm. Raise one for the last member as well.
				status, err := etcd.Status(t.Context(), last.address)
				must(t, err)
				maintenance := etcdserverpb.NewMaintenanceClient(etcd.ActiveConnection())
				eventually(t, "the alarm", func() error {
					_, err := maintenance.Alarm(t.Context(), &etcdserverpb.AlarmRequest{
						Action: etcdserverpb.AlarmRequest_ACTIVATE, Alarm: etcdserverpb.AlarmType_NOSPACE,
						MemberID: status.Header.MemberId,
					})
					return err
				})
				must(t, last.stop(syscall.SIGTERM))
			}
			if name == "one replaced" {
				must(t, errors.Join(os.RemoveAll(c.etcdDir(members-1)), os.Remove(last.log)))
				last.start()
				awaitLog(t, last, "etcd is listening")
			}
			for _, master := range c.masters {
				master.start()
			}
			c.awaitWrite("/after")
			wantText(t, c.address(), "/f", "kept")
		})
	}
}

func TestAnEtcdThatIsTrulyFullIsNamedWithTheRemedy(t *testing.T) {
	t.Parallel()
	for name, flag := range map[string]string{"built in": "--quota", "stock": "--quota-backend-bytes"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, shape{chunkservers: 1, replicas: 1, etcdFlags: []string{"--quota", "16MiB"}})
			if name == "stock" {
				c.useStockEtcd(16 << 20)
			}
			member, master := c.etcd[0], c.masters[0]
			member.set(flag, fmt.Sprint(24<<20))
			member.start()
			raiseAlarm(t, dialEtcd(t, member), 2000)
			_ = member.stop(syscall.SIGTERM)
			member.set(flag, fmt.Sprint(16<<20))
			for _, p := range c.all() {
				p.start()
			}
			const remedy = "restart its members with a larger --quota"
			awaitLog(t, master, remedy)
			eventually(t, "status to give the remedy", func() error {
				if out := c.fails("status"); !strings.Contains(out, remedy) {
					return errors.New(out)
				}
				return nil
			})
			if n := strings.Count(master.output(), remedy); n != 1 {
				t.Errorf("the remedy was logged %d times", n)
			}
			_ = member.stop(syscall.SIGTERM)
			member.set(flag, fmt.Sprint(64<<20))
			member.start()
			c.awaitWrite("/after")
		})
	}
}

func TestAFlagTellsTheQuotaOfAStockEtcd(t *testing.T) {
	t.Parallel()
	c := newCluster(t, shape{chunkservers: 1, replicas: 1, masterFlags: []string{"--etcd-quota", "100MiB"}})
	c.useStockEtcd(100 << 20)
	c.start()
	c.await("the limit to follow the flag", func(s *client.Status) bool { return s.EtcdLimitBytes == 70<<20 })
}

func TestMembersOfEtcdIgnoreProxiesAndLogItsWarnings(t *testing.T) {
	t.Parallel()
	for _, secure := range []bool{false, true} {
		t.Run(fmt.Sprint("secure=", secure), func(t *testing.T) {
			t.Parallel()
			proxy, err := net.Listen("tcp", "127.0.0.1:0")
			must(t, err)
			defer proxy.Close()
			var proxied atomic.Int32
			go func() {
				for conn, err := proxy.Accept(); err == nil; conn, err = proxy.Accept() {
					proxied.Add(1)
					_ = conn.Close()
				}
			}()
			// Go exempts "localhost" from proxies only in that exact spelling.
			byName := strings.NewReplacer("127.0.0.1", "LocalHost").Replace
			c := newCluster(t, shape{etcd: 3, chunkservers: 1, replicas: 1, secure: secure})
			for _, p := range c.etcd {
				p.set("--advertise", byName(p.address))
				p.set("--peer-advertise", byName(p.args[slices.Index(p.args, "--peer-listen")+1]))
				p.set("--peers", byName(p.args[slices.Index(p.args, "--peers")+1]))
			}
			c.masters[0].set("--etcd", byName(addresses(c.etcd)))
			url := "http://" + proxy.Addr().String()
			env := []string{"env", "HTTP_PROXY=" + url, "HTTPS_PROXY=" + url, "NO_PROXY=", "no_proxy="}
			for _, p := range c.all() {
				p.args = slices.Concat(env, p.args)
			}
			c.start()

			lost := c.etcd[2]
			_ = lost.stop(syscall.SIGKILL)
			awaitLog(t, c.etcd[0], `level=WARN msg="etcd: lost TCP streaming connection`)
			must(t, errors.Join(os.RemoveAll(c.etcdDir(2)), os.Remove(lost.log)))
			lost.start()
			awaitLog(t, lost, "etcd is listening")
			if n := proxied.Load(); n > 0 {
				t.Errorf("%d connections went to the proxy", n)
			}
		})
	}
}

func (c *cluster) databaseBytes(member int) int64 {
	info, err := os.Stat(filepath.Join(c.etcdDir(member), "member", "snap", "db"))
	must(c.t, err)
	return info.Size()
}

// fragment leaves etcd with that much live data, and more than that in free pages.
func fragment(t testing.TB, etcd *clientv3.Client, liveMiB int) {
	const perMiB = 8
	value := strings.Repeat("x", 1<<20/perMiB-4096)
	for prefix, mib := range map[string]int{"/live/": liveMiB, "/dead/": liveMiB*5/4 + 24} {
		for i := range mib * perMiB {
			_, err := etcd.Put(t.Context(), fmt.Sprint(prefix, i), value)
			must(t, err)
		}
	}
	deleted, err := etcd.Delete(t.Context(), "/dead/", clientv3.WithPrefix())
	must(t, err)
	for i := range int64(3) { // pages count as free only after further commits
		_, err := etcd.Put(t.Context(), "/tick", "")
		must(t, err)
		_, err = etcd.Compact(t.Context(), deleted.Header.Revision+i+1, clientv3.WithCompactPhysical())
		if !errors.Is(err, rpctypes.ErrCompacted) {
			must(t, err)
		}
	}
}

func TestNoMemberOfEtcdDefragmentsWhileAnotherIsDown(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	c := newCluster(t, shape{etcd: 3, replicas: 1, etcdFlags: []string{"--quota", "128MiB"}})
	for _, member := range c.etcd {
		member.start()
	}
	for _, member := range c.etcd {
		awaitLog(t, member, "etcd is listening")
	}
	must(t, c.etcd[2].stop(syscall.SIGTERM))
	fragment(t, dialEtcd(t, c.etcd[:2]...), 0)
	shrunk := func(member int) bool { return c.databaseBytes(member) < 24<<20 }
	time.Sleep(16 * time.Second) // each member looks at least every 15 s
	if shrunk(0) || shrunk(1) {
		t.Fatal("a member paused although the majority depended on it")
	}
	c.etcd[2].start()
	eventually(t, "the defragmentation", func() error {
		if !shrunk(0) || !shrunk(1) {
			return errors.New("a file is still large")
		}
		return nil
	})
}

// BenchmarkCallsWhileEtcdDefragments reports the longest mkdir while three members with 400 MiB each are
// defragmented.
func BenchmarkCallsWhileEtcdDefragments(b *testing.B) {
	const liveMiB = 400
	var longest time.Duration
	for b.Loop() {
		c := startCluster(b, shape{etcd: 3, chunkservers: 1, replicas: 1, etcdFlags: []string{"--quota", "2GiB"}})
		sdk := c.dial()
		fragment(b, dialEtcd(b, c.etcd...), liveMiB)
		large := func(member int) bool { return c.databaseBytes(member) > 2*liveMiB<<20 }
		for i := 0; slices.ContainsFunc([]int{0, 1, 2}, large); i++ {
			began := time.Now()
			must(b, sdk.Mkdir(b.Context(), fmt.Sprint("/", i), 0o755))
			longest = max(longest, time.Since(began))
			time.Sleep(10 * time.Millisecond)
		}
		must(b, sdk.Close())
		c.kill()
	}
	b.ReportMetric(float64(longest.Milliseconds()), "longest-ms")
}

//go:build linux && fuse

package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"math/rand/v2"
	"os"
	"path"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"golang.org/x/sys/unix"

	"github.com/flatdfs/flatdfs/client"
)

// A read through a mount is several requests, so it is one step only of a file that nobody rewrites. So here a
// file is replaced by renaming a new one over it, or is appended to.
var mountMixes = [][]string{
	{"read", "read", "read", "write", "write", "create", "remove", "rename"},
	{"read", "append"},
}

// way is one way into the cluster. do returns what a read has read.
type way func(ctx context.Context, c call, data []byte) ([]byte, error)

func temporaryFor(c call) string { return pathOf(c.group, 0) + "." + c.value }

func sdkWay(sdk *client.Client) way {
	return func(ctx context.Context, c call, data []byte) (_ []byte, err error) {
		switch name := pathOf(c.group, c.file); c.op {
		case "read":
			return sdk.ReadFile(ctx, name)
		case "write":
			return nil, sdk.WriteFile(ctx, name, data, client.Unlinking())
		case "create":
			return nil, sdk.WriteFile(ctx, name, data, client.IfAbsent())
		case "remove":
			return nil, sdk.Remove(ctx, name)
		case "rename":
			return nil, sdk.Rename(ctx, name, pathOf(c.group, 1-c.file))
		default:
			f, err := sdk.OpenFile(ctx, name, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
			if err != nil {
				return nil, err
			}
			_, _ = f.Write(data) // Close returns its error too
			return nil, f.Close()
		}
	}
}

var errNotOffered = errors.New("this way has no such call")

// commandWay runs a binary of flatdfs, which may be that of an older release.
func (c *cluster) commandWay(binary string) way {
	run := func(input []byte, args ...string) ([]byte, error) {
		cmd, stderr := c.command(args...), new(strings.Builder)
		cmd.Path, cmd.Stdin, cmd.Stderr = binary, bytes.NewReader(input), stderr
		out, err := cmd.Output()
		if err != nil && strings.Contains(stderr.String(), "no such file") {
			err = fs.ErrNotExist
		}
		return out, err
	}
	return func(_ context.Context, c call, data []byte) ([]byte, error) {
		switch name := pathOf(c.group, c.file); c.op {
		case "read":
			return run(nil, "cat", name)
		case "write":
			if _, err := run(data, "put", "-", temporaryFor(c)); err != nil {
				return nil, errNotOffered
			}
			return run(nil, "mv", temporaryFor(c), name)
		case "remove":
			return run(nil, "rm", name)
		default:
			return nil, errNotOffered
		}
	}
}

func (m *mount) way(_ context.Context, c call, data []byte) ([]byte, error) {
	name := m.path(pathOf(c.group, c.file))
	rename := func(from, to string, flags uint) error {
		return unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, flags)
	}
	if err := os.MkdirAll(path.Dir(name), 0o755); err != nil {
		return nil, errNotOffered
	}
	switch c.op {
	case "read":
		return os.ReadFile(name)
	case "remove":
		return nil, unix.Unlink(name)
	case "rename":
		return nil, rename(name, m.path(pathOf(c.group, 1-c.file)), 0)
	case "append":
		f, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
		if err != nil {
			return nil, errNotOffered
		}
		_, err = f.Write(data)
		return nil, errors.Join(err, f.Close())
	}
	if err := os.WriteFile(m.path(temporaryFor(c)), data, 0o644); err != nil {
		return nil, errNotOffered
	}
	return nil, rename(m.path(temporaryFor(c)), name, map[string]uint{"create": unix.RENAME_NOREPLACE}[c.op])
}

// through makes and records one call. It counts from when it returned, although a mount may have only accepted it
// then. But if the mount cannot confirm it afterwards, it may never have happened.
func (tr *traffic) through(ctx context.Context, r *rand.Rand, do way, confirm func() error) {
	n := tr.numbers.Add(1)
	for len(payload(n)) > 100_000 { // the kernel splits a larger append
		n = tr.numbers.Add(1)
	}
	c := call{group: int(n / callsPerGroup), file: r.IntN(2), value: token(n)}
	ops := mountMixes[c.group%len(mountMixes)]
	c.op = ops[r.IntN(len(ops))]
	op := porcupine.Operation{Input: c, Call: int64(time.Since(tr.start))}
	data, err := do(ctx, c, payload(n))
	op.Return = int64(time.Since(tr.start))
	time.Sleep(time.Duration(r.IntN(40)) * time.Millisecond)
	lost := confirm()
	outcome := result{"ok", valueOf(data)}
	switch {
	case errors.Is(err, errNotOffered):
		return
	case c.op != "read" && lost != nil:
		outcome, op.Return = result{outcome: "unknown"}, math.MaxInt64
	case errors.Is(err, fs.ErrNotExist), err == nil && c.op == "read" && len(data) == 0:
		outcome = result{outcome: "absent"}
	case errors.Is(err, fs.ErrExist):
		outcome = result{outcome: "exists"}
	case err != nil && c.op == "read":
		tr.fail(err)
		return
	case err != nil:
		tr.fail(err)
		outcome, op.Return = result{outcome: "unknown"}, math.MaxInt64
	case c.op != "read":
		tr.writes.Add(1)
		outcome.value = ""
	}
	op.Output = outcome
	tr.mu.Lock()
	defer tr.mu.Unlock()
	tr.groups[c.group] = append(tr.groups[c.group], op)
}

// exposedMount is a mount that faults can hit.
type exposedMount struct {
	*mount
	links []*proxy
	// inUse keeps calls from reaching the bare folder while it is mounted anew.
	inUse sync.Mutex
}

func (m *exposedMount) cutOff(on bool) {
	for _, link := range m.links {
		if link.refuse.Store(on); on {
			link.cut()
		}
	}
}

func (m *exposedMount) strike(r *rand.Rand) (what string) {
	hold := []time.Duration{time.Second, 10 * time.Second}[r.IntN(2)] // the second outlasts a lease
	switch r.IntN(3) {
	case 0:
		m.signal(syscall.SIGSTOP)
		time.Sleep(hold)
		m.signal(syscall.SIGCONT)
		return fmt.Sprint("a mount was frozen for ", hold)
	case 1:
		m.cutOff(true)
		time.Sleep(hold)
		m.cutOff(false)
		return fmt.Sprint("a mount was cut off for ", hold)
	default:
		_ = m.stop(syscall.SIGKILL)
		m.inUse.Lock()
		defer m.inUse.Unlock()
		m.detach()
		m.up()
		return "a mount was killed"
	}
}

func TestMountHistoriesAreLinearizable(t *testing.T) {
	needFUSE(t)
	t.Parallel()
	old := *binary
	if *releasedFlag != "" {
		old = releasedBinary(t)
	}
	for seed := *faultSeed; seed < *faultSeed+*faultSeeds; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			c := startCluster(t, shape{
				etcd: 3, masters: 2, chunkservers: 4, replicas: 3, diskSize: "4GiB",
				masterFlags: []string{"--repair-after", "1s", "--grace", "20s", "--client-timeout", "15s"},
				etcdFlags:   []string{"--quota", "32MiB"},
			})
			tr := &traffic{t: t, start: time.Now(), groups: map[int][]porcupine.Operation{}}
			var mounts []*exposedMount
			for i := range uint64(3) {
				m, via := new(exposedMount), []string{}
				for _, master := range c.masters {
					m.links = append(m.links, newProxy(t, master.address))
					via = append(via, m.links[len(m.links)-1].address)
				}
				m.mount, mounts = c.mount("--master", strings.Join(via, ",")), append(mounts, m)
				m.write(fmt.Sprint("first-", i), "Go polls the first file, so the mount must not be frozen then")
				tr.repeat(rand.New(rand.NewPCG(seed, i)), 1+60*int(i), func(ctx context.Context, r *rand.Rand) {
					m.inUse.Lock()
					defer m.inUse.Unlock()
					tr.through(ctx, r, m.way, m.sync)
				})
			}
			for i, do := range []way{sdkWay(c.dial()), c.commandWay(old)} {
				tr.repeat(rand.New(rand.NewPCG(seed, uint64(10+i))), 200, func(ctx context.Context, r *rand.Rand) {
					tr.through(ctx, r, do, func() error { return nil })
				})
			}
			n := &nemesis{
				cluster: c, rand: rand.New(rand.NewPCG(seed, 0)), hit: map[*process]bool{}, frozen: map[string]bool{},
			}
			for done := 0; done < *faultCount && !t.Failed(); done++ {
				tr.awaitProgress()
				if time.Sleep(time.Second); done%2 == 0 {
					t.Log(mounts[n.rand.IntN(len(mounts))].strike(n.rand))
				} else {
					n.strike()
				}
			}
			tr.stop()
			c.awaitDisks(len(c.chunkservers))
			c.awaitHealthy()
			t.Logf("%d calls checked; these failed: %v", tr.verify(c), tr.errors)
		})
	}
}

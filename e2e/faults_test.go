//go:build linux

package e2e

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/flatdfs/flatdfs/client"
)

var (
	faultSeed  = flag.Uint64("faults.seed", 1, "first seed of the fault test")
	faultSeeds = flag.Uint64("faults.seeds", 1, "how many seeds the fault test runs")
	faultCount = flag.Int("faults.count", 8, "faults for each seed")
)

// nemesis injects faults into a cluster. Each fault returns its description, and a function that ends it.
type nemesis struct {
	*cluster
	rand *rand.Rand
	hit  map[*process]bool // by a fault that has not ended
	// harmed is set from when a disk loses data until that is repaired, since the cluster only has to survive
	// the loss of one disk at a time.
	harmed bool
	spare  *process // runs on clones
	// frozen holds the files that frozen clients were writing, and whether each was acknowledged.
	frozen map[string]bool
}

func nameOf(p *process) string { return strings.TrimSuffix(filepath.Base(p.log), ".log") }

func (n *nemesis) pick(from []*process) *process {
	from = slices.DeleteFunc(slices.Clone(from), func(p *process) bool { return n.hit[p] })
	p := from[n.rand.IntN(len(from))]
	n.hit[p] = true
	return p
}

// victim picks a server for a fault, with a bias towards the leader.
func (n *nemesis) victim() *process {
	if n.rand.IntN(3) == 0 && len(n.hit) == 0 {
		leader, _ := n.leader()
		return n.pick([]*process{leader})
	}
	return n.pick(n.all())
}

func (n *nemesis) kill() (string, func()) {
	p := n.victim()
	_ = p.stop(syscall.SIGKILL)
	return "SIGKILL " + nameOf(p), p.start
}

func (n *nemesis) terminate() (string, func()) {
	p := n.victim()
	young := time.Since(p.startedAt) < 3*time.Second // it may not have installed its signal handler yet
	if err := p.stop(syscall.SIGTERM); err != nil && !young {
		n.t.Errorf("%s on SIGTERM: %v", nameOf(p), err)
	}
	return "SIGTERM " + nameOf(p), p.start
}

func (n *nemesis) freeze() (string, func()) {
	p := n.victim()
	p.signal(syscall.SIGSTOP)
	return "SIGSTOP " + nameOf(p), func() { p.signal(syscall.SIGCONT) }
}

func (n *nemesis) killAll() (string, func()) {
	n.cluster.kill()
	return "SIGKILL everything", func() {
		for _, i := range n.rand.Perm(len(n.all())) {
			n.all()[i].start()
			time.Sleep(time.Duration(n.rand.IntN(100)) * time.Millisecond)
		}
	}
}

func (n *nemesis) isolate() (string, func()) {
	p := n.victim()
	return "isolate " + nameOf(p), p.host.drop("")
}

// oneWay stops either the calls to a server, or its own calls to others.
func (n *nemesis) oneWay() (string, func()) {
	p, direction := n.victim(), []string{"dport", "sport"}[n.rand.IntN(2)]
	return fmt.Sprintf("drop %s at %s", direction, nameOf(p)), p.host.drop("tcp " + direction + " { 7000, 2380 }")
}

// cutLink partitions a server from just one other, or from the clients.
func (n *nemesis) cutLink() (string, func()) {
	p, from := n.victim(), n.network.ipOf(1+n.rand.IntN(n.network.hosts))
	return fmt.Sprintf("cut %s from %s", nameOf(p), from), p.host.drop("ip saddr " + from)
}

func (n *nemesis) harmDisk() (*process, string) {
	if n.harmed {
		n.awaitHealthy()
	}
	n.harmed = true
	p := n.pick(n.chunkservers)
	return p, n.disk(slices.Index(n.chunkservers, p))
}

func (n *nemesis) wipe() (string, func()) {
	p, disk := n.harmDisk()
	_ = p.stop(syscall.SIGKILL)
	must(n.t, os.Remove(disk))
	return "wipe the disk of " + nameOf(p), p.start
}

// damage overwrites bytes anywhere in what the disk has written, while it runs.
func (n *nemesis) damage() (string, func()) {
	p, disk := n.harmDisk()
	f, err := os.OpenFile(disk, os.O_RDWR, 0)
	must(n.t, err)
	defer f.Close()
	var written [][2]int64
	for end := int64(0); ; {
		start, err := f.Seek(end, unix.SEEK_DATA)
		if err != nil {
			break
		}
		end, _ = f.Seek(start, unix.SEEK_HOLE)
		written = append(written, [2]int64{start, end})
	}
	for range 30 {
		// The three superblocks are spared here: losing all would rightly stop the server.
		if span := written[n.rand.IntN(len(written))]; span[1]-span[0] > 3*4096 {
			_, err := f.WriteAt([]byte("bit rot"), span[0]+2*4096+n.rand.Int64N(span[1]-span[0]-3*4096))
			must(n.t, err)
		}
	}
	must(n.t, f.Sync())
	return "damage the disk of " + nameOf(p), func() {}
}

// fill uses up the small file system under the first chunkserver's sparse file.
func (n *nemesis) fill() (string, func()) {
	p, dir := n.pick(n.chunkservers[:1]), filepath.Dir(n.disk(0))
	var stat unix.Statfs_t
	must(n.t, unix.Statfs(dir, &stat))
	resize := func(blocks uint64) error {
		return unix.Mount("", dir, "", unix.MS_REMOUNT, fmt.Sprint("nr_blocks=", blocks))
	}
	eventually(n.t, "the disk to be full", func() error {
		var now unix.Statfs_t
		return errors.Join(unix.Statfs(dir, &now), resize(now.Blocks-now.Bfree))
	})
	return "fill the disk of " + nameOf(p), func() { must(n.t, resize(stat.Blocks)) }
}

// clone starts a second server on a copy of a disk. Sometimes the first one dies meanwhile.
func (n *nemesis) clone() (string, func()) {
	p, disk := n.harmDisk() // the copy may take over, and is then lost
	n.copyRunning(p, disk, n.path("clone"))
	if n.spare == nil {
		n.spare = n.add("clone", 0, "--master", n.address(), "--device", n.path("clone"))
	}
	n.spare.start()
	dies := n.rand.IntN(2) == 0
	if time.Sleep(time.Second); dies {
		_ = p.stop(syscall.SIGKILL)
	}
	return fmt.Sprintf("clone the disk of %s, which dies: %v", nameOf(p), dies), func() {
		if _ = n.spare.stop(syscall.SIGKILL); dies {
			p.start()
		}
	}
}

// revert puts an older copy in the place of a disk.
func (n *nemesis) revert() (string, func()) {
	p, disk := n.harmDisk()
	n.copyRunning(p, disk, disk+".older")
	time.Sleep(time.Second)
	_ = p.stop(syscall.SIGKILL)
	must(n.t, os.Rename(disk+".older", disk))
	return "revert the disk of " + nameOf(p), p.start
}

func (n *nemesis) copyRunning(p *process, disk, to string) {
	eventually(n.t, "the disk to be made", func() error { _, err := os.Stat(disk); return err })
	p.signal(syscall.SIGSTOP)
	defer p.signal(syscall.SIGCONT)
	copyDisk(n.t, disk, to)
}

var frozenData = bytes.Repeat([]byte("frozen."), 2<<20)

// freezeClients stops a process in the middle of a large write, and has other callers leave their replies unread.
func (n *nemesis) freezeClients() (string, func()) {
	ctx, cancel := context.WithTimeout(n.t.Context(), 10*time.Second)
	var callers sync.WaitGroup
	for _, master := range slices.Repeat(n.masters, 6) {
		conn := narrow(n.t, master.address)
		callers.Go(func() { _, _ = askWithoutReading(ctx, conn, "/once") }) // a standby refuses
	}
	name := fmt.Sprint("/frozen/", len(n.frozen))
	put := n.command("put", "-", name)
	put.Stdin, n.frozen[name] = bytes.NewReader(frozenData), false
	must(n.t, put.Start())
	time.Sleep(time.Duration(50+n.rand.IntN(150)) * time.Millisecond)
	_ = put.Process.Signal(syscall.SIGSTOP) // it may have ended
	return "freeze clients", func() {
		cancel()
		callers.Wait()
		_ = put.Process.Signal(syscall.SIGCONT)
		n.frozen[name] = put.Wait() == nil
	}
}

func (n *nemesis) checkFrozen() {
	sdk := n.dial()
	for name, acknowledged := range n.frozen {
		data, err := sdk.ReadFile(n.t.Context(), name)
		if !bytes.Equal(data, frozenData) && (acknowledged || !errors.Is(err, fs.ErrNotExist)) {
			n.t.Errorf("%s, of a client that was frozen, has %d bytes: %v", name, len(data), err)
		}
	}
}

// crowdEtcd fills etcd until creates are refused, and then changes every page. Sometimes it kills the leader
// meanwhile.
func (n *nemesis) crowdEtcd() (string, func()) {
	ctx, cr := n.t.Context(), &crowd{sdk: n.dial(), dir: "/crowd"}
	n.cluster.fill(cr, 1)
	inFlight(n.t, cr.links/50, func(i int) error { return ignoring(cr.sdk.Remove(ctx, cr.path(50*i)), fs.ErrNotExist) })
	what, end := "nothing", func() {}
	if n.rand.IntN(2) == 0 {
		what, end = n.kill()
	}
	return "crowd etcd, with " + what, func() {
		end()
		must(n.t, errors.Join(cr.sdk.RemoveAll(ctx, cr.dir), cr.sdk.Close()))
		n.await("room in etcd", func(s *client.Status) bool {
			return s.Symlinks == 0 && s.EtcdUsedBytes < s.EtcdLimitBytes/2
		})
	}
}

// strike runs one fault, or two at once, and returns how many.
func (n *nemesis) strike() int {
	mild := []func() (string, func()){n.kill, n.kill, n.terminate, n.freeze, n.freezeClients}
	grave := []func() (string, func()){n.killAll, n.wipe, n.damage, n.clone, n.revert, n.crowdEtcd}
	if n.network != nil {
		mild, grave = append(mild, n.isolate, n.oneWay, n.cutLink), append(grave, n.fill)
	}
	faults := []func() (string, func()){slices.Concat(mild, grave)[n.rand.IntN(len(mild)+len(grave))]}
	if n.rand.IntN(3) == 0 {
		faults = []func() (string, func()){mild[n.rand.IntN(len(mild))], mild[n.rand.IntN(len(mild))]}
	}
	clear(n.hit)
	// The longest outlasts a lease, and the wait before repair.
	hold := []time.Duration{0, 300, 1000, 2000, 6000}[n.rand.IntN(5)] * time.Millisecond
	for _, fault := range faults {
		what, end := fault()
		n.t.Logf("%s %s, for %v", time.Now().Format("15:04:05.000"), what, hold)
		defer end()
	}
	time.Sleep(hold)
	return len(faults)
}

func TestFaults(t *testing.T) {
	t.Parallel()
	var faults, calls, failed atomic.Int64
	t.Cleanup(func() {
		t.Logf("%d faults, %d calls checked, %d calls failed", faults.Load(), calls.Load(), failed.Load())
	})
	for seed := *faultSeed; seed < *faultSeed+*faultSeeds; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, shape{
				etcd: 3, masters: 2, chunkservers: 4 + int(seed%2), replicas: 3, diskSize: "4GiB", isolated: *useNetns,
				masterFlags: []string{"--repair-after", "1s", "--grace", "2s", "--client-timeout", "10s"},
				etcdFlags:   []string{"--quota", "32MiB"}, // which makes checkpoints frequent
			})
			if dir := filepath.Dir(c.disk(0)); *useNetns {
				must(t, errors.Join(os.Mkdir(dir, 0o700), unix.Mount("none", dir, "tmpfs", 0, "size=4g")))
				t.Cleanup(func() { must(t, unix.Unmount(dir, unix.MNT_DETACH)) })
			}
			c.start()
			tr := startTraffic(c, seed, 3)
			tr.format2.Store(true)
			quotas, clones := tr.pressQuotas(c, seed), tr.cloneTrees(c, seed)
			snapshots := tr.takeSnapshots(c, seed)
			quotas.awaitPressure()
			n := &nemesis{
				cluster: c, rand: rand.New(rand.NewPCG(seed, 0)), hit: map[*process]bool{}, frozen: map[string]bool{},
			}
			for done := 0; done < *faultCount && !t.Failed(); {
				tr.awaitProgress()
				quotas.audit()
				struck := n.strike()
				done += struck
				faults.Add(int64(struck))
			}
			tr.stop()
			c.awaitDisks(len(c.chunkservers))
			c.awaitHealthy()
			calls.Add(int64(tr.verify(c)))
			failed.Add(int64(len(tr.errors)))
			for _, err := range tr.errors[:min(len(tr.errors), 3)] {
				t.Log("a call failed:", err)
			}
			n.checkFrozen()
			clones.verify()
			wantUsageCounted(t, quotas.sdk)
			c.run("fsck", "--deep")
			snapshots.verifyAndRemove()
			quotas.removeVolumes()
			c.run("rm", "-rf", "/once", "/groups", "/frozen", "/clones")
			c.await("all space to come back", func(s *client.Status) bool {
				return s.UsedBytes == 0 && s.Blocks == 0 && s.Files == 0 && s.VolumeCount == 1
			})
			wantUsageCounted(t, quotas.sdk)
		})
	}
}

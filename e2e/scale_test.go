//go:build linux

package e2e

import (
	"bytes"
	"cmp"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/flatdfs/flatdfs/client"
)

var (
	scaleFiles = flag.Int("scale.files", 10_000_000, "files that BenchmarkScale stores, with 4 KiB each")
	soakTime   = flag.Duration("soak.time", time.Hour, "how long BenchmarkSoak creates and removes files")
	soakRate   = flag.Int("soak.rate", 2000, "files that BenchmarkSoak creates, and removes, each second")
)

// photo spreads names of 20 bytes, in no order, over 1,024 directories.
func photo(top string, i int) string {
	scrambled := uint64(i+1) * 0x9e3779b97f4a7c15
	return fmt.Sprintf("%s/%03x/%016x.jpg", top, scrambled>>20%1024, scrambled)
}

// album is a cluster with one copy that holds photos.
type album struct {
	*cluster
	sdk   *client.Client
	files int
}

var pages = sync.Pool{New: func() any { return new([4096]byte) }}

func (a *album) write(top string, i int) error {
	page := pages.Get().(*[4096]byte)
	defer pages.Put(page)
	name := photo(top, i)
	clear(page[copy(page[:], name):64])
	return a.sdk.WriteFile(a.t.Context(), name, page[:])
}

func (a *album) check(top string, i int) error {
	name := photo(top, i)
	data, err := a.sdk.ReadFile(a.t.Context(), name)
	if err == nil && (len(data) != 4096 || !bytes.HasPrefix(data, []byte(name))) {
		err = errors.New(name + " differs")
	}
	return err
}

func (a *album) stat(name string) error {
	_, err := a.sdk.Stat(a.t.Context(), name)
	return err
}

// newAlbum does not start the standby, which would compete for the processors.
func newAlbum(b *testing.B, files int) *album {
	c := newCluster(b, shape{
		masters: 2, chunkservers: 1, replicas: 1, diskSize: fmt.Sprint(files*5000 + 4<<30),
		masterFlags: []string{"--grace", "10s"},
	})
	for _, p := range []*process{c.etcd[0], c.masters[0], c.chunkservers[0]} {
		p.start()
	}
	c.awaitDisks(1)
	return &album{c, c.dial(), files}
}

// stalls reports the longest lookup and the longest write of another client while work runs.
func (a *album) stalls(f figures, during string, work func()) {
	other := &album{cluster: a.cluster, sdk: a.dial()}
	must(a.t, other.sdk.MkdirAll(a.t.Context(), "/other", 0o755))
	lookups := bystander(a.t, 5*time.Millisecond, func() error { return other.stat("/other") })
	writes := bystander(a.t, 5*time.Millisecond, func() error { return other.write("/other", 0) })
	work()
	for call, took := range map[string][]time.Duration{"lookup": lookups(), "write": writes()} {
		f.add("ms/"+call+"-max-"+during, quantile(took, 1))
		f.add("ms/"+call+"-p99.9-"+during, quantile(took, 0.999))
	}
}

// BenchmarkScale stores many files, and compares that cluster, turn by turn, with one that has a tenth as many.
func BenchmarkScale(b *testing.B) {
	for b.Loop() {
		f, small, large := figures{}, newAlbum(b, *scaleFiles/10), newAlbum(b, *scaleFiles)
		inFlight(b, small.files, func(i int) error { return small.write("/photos", i) })
		large.stalls(f, "filling", func() {
			f.add("filled/s", inFlight(b, large.files, func(i int) error { return large.write("/photos", i) }))
		})
		perFile := func(unit string, bytes int64) { f.add("B/file-"+unit, float64(bytes)/float64(large.files)) }
		perFile("master-peak", int64(peakMiB(large.masters[0].cmd.Process.Pid))<<20)
		perFile("chunkserver", int64(residentMiB(large.chunkservers[0].cmd.Process.Pid))<<20)
		perFile("etcd-resident", int64(residentMiB(large.etcd[0].cmd.Process.Pid))<<20)
		perFile("etcd-in-use", large.await("the status", func(*client.Status) bool { return true }).EtcdUsedBytes)
		database, err := os.Stat(filepath.Join(large.etcdDir(0), "member/snap/db"))
		must(b, err)
		perFile("etcd-file", database.Size())

		for turn := range 7 {
			for _, a := range []*album{small, large} {
				size, more := fmt.Sprint("-at-", a.files), a.files+turn*a.calls()
				f.add("writes/s"+size, inFlight(b, a.calls(), func(i int) error { return a.write("/photos", more+i) }))
				f.add("lookups/s"+size, inFlight(b, 4*a.calls(), func(int) error {
					return a.stat(photo("/photos", rand.N(a.files)))
				}))
				f.add("reads/s"+size, inFlight(b, a.calls(), func(int) error {
					return a.check("/photos", rand.N(a.files))
				}))
			}
		}
		small.kill()
		large.restarts(f)
		large.stalls(f, "removing", func() {
			f.time("s/remove-all", func() {
				large.run("rm", "-r", "/photos")
				for s := new(client.Status); s == nil || s.Files != 2; time.Sleep(time.Second) {
					s, err = large.status()
					must(b, err)
				}
			})
		})
		f.report(b)
	}
}

// calls is how many files one turn writes.
func (*album) calls() int { return *scaleFiles / 250 }

func (a *album) restarts(f figures) {
	first := a.masters[0]
	for range 3 {
		_ = first.stop(syscall.SIGTERM)
		f.time("s/cold-start", func() {
			first.start()
			must(a.t, a.stat(photo("/photos", 0)))
		})
		f.add("B/file-master-after-start", float64(peakMiB(first.cmd.Process.Pid)<<20)/float64(a.files))
	}
	empty := newAlbum(a.t.(*testing.B), 0)
	a.masters[1].start()
	empty.masters[1].start()
	for range 3 {
		f.add("s/failover-empty", empty.failOver(empty.sdk, syscall.SIGKILL).Seconds())
		f.add("s/failover-full", a.failOver(a.sdk, syscall.SIGKILL).Seconds())
	}
	empty.kill()
	_, standby := a.leader()
	_ = standby.stop(syscall.SIGKILL)
}

// BenchmarkSoak writes files continuously and deletes them after two minutes. It prints the servers' memory
// and disk use twenty times along the way.
func BenchmarkSoak(b *testing.B) {
	for b.Loop() {
		kept := 120 * *soakRate
		a := newAlbum(b, 2*kept)
		fmt.Println("minute  created  MiB: master  chunkserver  etcd  etcd's file  disk used  disk allocated")
		for second, tick := 1, time.Tick(time.Second); second <= int(soakTime.Seconds()); second++ {
			inFlight(b, *soakRate, func(i int) error {
				// One file in fifty stays ten times as long, which leaves the pages around it sparse.
				n := (second-1)**soakRate + i
				old := n - kept
				if n%50 == 0 {
					old = n - 10*kept
				}
				if err := a.write("/churn", n); err != nil || old < 0 {
					return err
				}
				return cmp.Or(a.check("/churn", old), a.sdk.Remove(b.Context(), photo("/churn", old)))
			})
			if <-tick; second%max(int(soakTime.Seconds())/20, 1) == 0 {
				s := a.await("the status", func(*client.Status) bool { return true })
				resident := func(p *process) int { return residentMiB(p.cmd.Process.Pid) }
				fmt.Printf("%6d %8d %12d %12d %5d %12d %10d %15d\n", second/60, second**soakRate,
					resident(a.masters[0]), resident(a.chunkservers[0]), resident(a.etcd[0]),
					allocatedMiB(b, filepath.Join(a.etcdDir(0), "member/snap/db")),
					s.UsedBytes>>20, allocatedMiB(b, a.disk(0)))
			}
		}
	}
}

func allocatedMiB(t testing.TB, path string) int64 {
	var s syscall.Stat_t
	must(t, syscall.Stat(path, &s))
	return s.Blocks * 512 >> 20
}

//go:build linux

package e2e

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"syscall"
	"testing"
	"time"

	"github.com/flatdfs/flatdfs/client"
)

var (
	cloneMiB    = flag.Int("clone.mib", 4096, "size of the file that BenchmarkCloneFile clones")
	stallFiles  = flag.Int("stall.files", 1_000_000, "files in the tree of BenchmarkStall")
	stallBytes  = flag.Int("stall.bytes", 1, "size of each of those; with 0 they have no blocks, and fill faster")
	tenantFiles = flag.Int("tenant.files", 50_000, "files of 4 KiB that BenchmarkTenantReads reads in each turn")
)

// timeClones keeps every clone. The first is reported apart, since it is the one that makes the blocks shared.
func timeClones(b *testing.B, sdk *client.Client, source string) {
	f := figures{}
	for run := 0; b.Loop(); run++ {
		start := time.Now()
		must(b, sdk.Clone(b.Context(), source, fmt.Sprint("/clone-", run)))
		f.add("ms/clone", time.Since(start).Seconds()*1000)
	}
	f.add("ms/first-clone", f["ms/clone"][0])
	f.report(b)
}

func BenchmarkCloneFile(b *testing.B) {
	sdk := startCluster(b, shape{chunkservers: 1, replicas: 1, diskSize: fmt.Sprint(2**cloneMiB+1024, "MiB")}).dial()
	file, err := sdk.Create(b.Context(), "/file")
	must(b, err)
	mib := make([]byte, 1<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(mib)
	for range *cloneMiB {
		_, err := file.Write(mib)
		must(b, err)
	}
	must(b, file.Close())
	timeClones(b, sdk, "/file")
}

// BenchmarkCloneTree clones -tree.
func BenchmarkCloneTree(b *testing.B) {
	c := startCluster(b, shape{chunkservers: 1, replicas: 1, diskSize: "64GiB"})
	c.run("put", "-r", cmp.Or(*treeFlag, goSource(b)), "/tree")
	timeClones(b, c.dial(), "/tree")
}

// settleTime lets the checkpoint that follows a large change pass, so that it counts for that change.
const settleTime = 8 * time.Second

// fullAlbum starts a cluster of that binary, with -stall.files in /photos.
func fullAlbum(b *testing.B, binary string) *album {
	c := startCluster(b, shape{
		binary: binary, chunkservers: 1, replicas: 1, diskSize: fmt.Sprint(*stallFiles*(*stallBytes+5000) + 4<<30),
	})
	a, data := &album{c, c.dial(), *stallFiles}, make([]byte, *stallBytes)
	inFlight(b, a.files, func(i int) error { return a.sdk.WriteFile(b.Context(), photo("/photos", i), data) })
	time.Sleep(settleTime)
	return a
}

// BenchmarkStall reports the longest calls of another client while a large tree is worked on, and while it is not.
func BenchmarkStall(b *testing.B) {
	b.Run("CloneAndVolume", func(b *testing.B) {
		f, a, ctx := figures{}, fullAlbum(b, *binary), b.Context()
		during := func(what string, work func() error) {
			a.stalls(f, what, func() {
				f.time("s/"+what, func() { must(b, work()) })
				time.Sleep(settleTime)
			})
		}
		for run := 0; b.Loop(); run++ {
			clone := fmt.Sprint("/clone-", run)
			a.stalls(f, "idle", func() { time.Sleep(settleTime) })
			during("clone", func() error { return a.sdk.Clone(ctx, "/photos", clone) })
			during("volume", func() error { return a.sdk.CreateVolume(ctx, clone) })
			if v, err := a.sdk.VolumeOf(ctx, clone); err != nil || v.Files != int64(a.files) {
				b.Fatalf("the volume is %+v: %v", v, err)
			}
			during("removal", func() error { return a.sdk.RemoveVolumeAll(ctx, clone) })
		}
		f.report(b)
	})
	b.Run("Migration", func(b *testing.B) {
		f, released := figures{}, releasedBinary(b)
		for b.Loop() {
			a := fullAlbum(b, released)
			for _, p := range a.all() {
				must(b, p.stop(syscall.SIGTERM))
				p.args[0] = *binary
			}
			a.start()
			must(b, a.write("/other", 0))
			a.awaitFormat(1)
			a.stalls(f, "migration", func() {
				a.awaitFormat(2)
				time.Sleep(settleTime)
			})
			must(b, a.sdk.Close())
			a.kill()
		}
		f.report(b)
	})
}

// BenchmarkTenantReads has a tenant and an admin read the same files over TLS, in turns.
func BenchmarkTenantReads(b *testing.B) {
	c := startCluster(b, shape{
		chunkservers: 1, replicas: 1, secure: true, diskSize: fmt.Sprint(*tenantFiles*5000 + 1<<30),
	})
	const root = "/teams/a"
	admin := c.dial()
	must(b, admin.CreateVolume(b.Context(), root))
	c.run("certs", "--dir", c.path("certs"), "--name", "team-a", "--role", "writer", "--root", root)
	tenant := c.dial(client.WithCerts(c.certs("team-a")))
	data := make([]byte, 4096)
	inFlight(b, *tenantFiles, func(i int) error { return tenant.WriteFile(b.Context(), photo("/photos", i), data) })
	read := func(sdk *client.Client, top string) float64 {
		return inFlight(b, *tenantFiles, func(i int) error {
			got, err := sdk.ReadFile(b.Context(), photo(top, i))
			if err == nil && len(got) != len(data) {
				err = errors.New("a file is short")
			}
			return err
		})
	}
	read(admin, root+"/photos") // warms the chunkserver's cache for both
	f := figures{}
	for b.Loop() {
		asAdmin, asTenant := read(admin, root+"/photos"), read(tenant, "/photos")
		f.add("reads/s-admin", asAdmin)
		f.add("reads/s-tenant", asTenant)
		f.add("tenant/admin", asTenant/asAdmin)
	}
	f.report(b)
}

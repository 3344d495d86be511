//go:build linux && fuse

package e2e

import (
	"fmt"
	"math/rand/v2"
	"os/exec"
	"testing"
	"time"

	"github.com/flatdfs/flatdfs/client"
)

// BenchmarkSnapshotOfAMillion works on -stall.files. It makes one run of each step, except for the two that are quick.
func BenchmarkSnapshotOfAMillion(b *testing.B) {
	for b.Loop() {
		f, a, ctx := figures{}, fullAlbum(b, *binary), b.Context()
		must(b, a.sdk.CreateVolume(ctx, "/photos"))
		before := residentMiB(a.masters[0].cmd.Process.Pid)
		for i := range 101 {
			f.time("s/mkdir", func() { must(b, a.sdk.Mkdir(ctx, fmt.Sprint("/", i), 0o755)) })
			f.time("s/snapshot", func() { must(b, a.sdk.CreateSnapshot(ctx, "/photos", fmt.Sprint(i))) })
		}
		f.add("MiB/101-snapshots", float64(residentMiB(a.masters[0].cmd.Process.Pid)-before))
		for i := range 100 {
			must(b, a.sdk.RemoveSnapshot(ctx, "/photos", fmt.Sprint(i+1)))
		}
		inFlight(b, a.files, func(i int) error { return a.sdk.WriteFile(ctx, photo("/photos", i), []byte("new")) })
		time.Sleep(settleTime)
		f.add("B/changed-file", float64((residentMiB(a.masters[0].cmd.Process.Pid)-before)<<20)/float64(a.files))
		a.stalls(f, "rollback", func() {
			f.time("s/rollback", func() { must(b, a.sdk.RestoreSnapshot(ctx, "/photos", "0")) })
			time.Sleep(settleTime)
		})
		a.stalls(f, "removal", func() {
			must(b, a.sdk.RemoveSnapshot(ctx, "/photos", "0"))
			f.time("s/removal", func() {
				a.await("the removal", func(s *client.Status) bool { return s.SnapshotBytes == 0 })
			})
			time.Sleep(settleTime)
		})
		f.report(b)
	}
}

// BenchmarkSnapshotRates compares a volume that has 100 snapshots with one that has none, in turns.
func BenchmarkSnapshotRates(b *testing.B) {
	const files = 20_000
	f, plain, kept, ctx := figures{}, newAlbum(b, 1_000_000), newAlbum(b, 1_000_000), b.Context()
	for _, a := range []*album{plain, kept} {
		must(b, a.sdk.CreateVolume(ctx, "/v"))
		inFlight(b, files, func(i int) error { return a.write("/v/old", i) })
		for i := range 100 {
			inFlight(b, 100, func(int) error { return a.write("/v/old", rand.N(files)) })
			if a == kept {
				must(b, a.sdk.CreateSnapshot(ctx, "/v", fmt.Sprint(i)))
			}
		}
	}
	m := kept.mount()
	for turn := 0; b.Loop(); turn++ {
		for what, top := range map[string]string{"creates": fmt.Sprint("/v/", turn), "rewrites": "/v/old"} {
			rate := func(a *album) float64 { return inFlight(b, files, func(i int) error { return a.write(top, i) }) }
			must(b, kept.sdk.CreateSnapshot(ctx, "/v", fmt.Sprint(what, turn))) // so that each row is kept anew
			f.add(what+"-kept/plain", rate(kept)/rate(plain))
		}
		seconds := func(command ...string) float64 {
			start := time.Now()
			output(b, exec.Command(command[0], command[1:]...))
			return time.Since(start).Seconds()
		}
		get := func(top string) float64 {
			return seconds(*binary, "--master", kept.address(), "get", "-r", top, target(b))
		}
		tar := func(top string) float64 { return seconds("sh", "-c", `tar c -C "$0" . | wc -c`, m.path(top)) }
		past := fmt.Sprint("/v/.snapshots/rewrites", turn, "/old")
		_ = get(past) + get("/v/old") // warms the chunkserver's cache for both
		f.add("get-snapshot/live", get(past)/get("/v/old"))
		f.add("tar-snapshot/live", tar(past)/tar("/v/old"))
	}
	f.report(b)
}

// BenchmarkMirrorOfAMillion changes 100 of -stall.files before each run, and has rsync follow them once, over a mount.
func BenchmarkMirrorOfAMillion(b *testing.B) {
	f, a, folder := figures{}, fullAlbum(b, *binary), target(b)
	a.run("volume", "create", "/photos")
	f.time("s/first", func() { a.run("mirror", "/photos", folder) })
	change := func() { inFlight(b, 100, func(int) error { return a.write("/photos", rand.N(a.files)) }) }
	for b.Loop() {
		change()
		f.time("s/mirror", func() { a.run("mirror", "/photos", folder) })
	}
	change()
	m := a.mount()
	f.time("s/rsync", func() { output(b, exec.Command("rsync", "-a", m.path("photos")+"/", folder)) })
	f.report(b)
}

//go:build linux && fuse

package e2e

import (
	"flag"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

var (
	walkFiles = flag.Int("mount.files", 1_000_000, "files that BenchmarkMountMemory walks")
	streamMiB = flag.Int("mount.mib", 4096, "size of the file of BenchmarkMountStream and BenchmarkMountMemory")
)

func benchCluster(b *testing.B) *cluster {
	needFUSE(b)
	return startCluster(b, shape{
		chunkservers: 1, replicas: 1, diskSize: fmt.Sprint(4**streamMiB+8192, "MiB"),
		masterFlags: []string{"--grace", "0"},
	})
}

// BenchmarkMountRecall times a read of a file that a mount has just written, and has yet to send.
func BenchmarkMountRecall(b *testing.B) {
	c, f := benchCluster(b), figures{}
	sdk := c.dial()
	delay := func(m *mount, dir string, before func()) float64 {
		must(b, os.Mkdir(m.path(dir), 0o755))
		must(b, m.sync())
		m.write(dir+"/f", "unsent")
		before()
		start := time.Now()
		_, _ = sdk.Stat(b.Context(), dir+"/f") // a killed mount may not have sent it
		return time.Since(start).Seconds()
	}
	for run := 0; b.Loop(); run++ {
		m := c.mount()
		for i := range 50 {
			f.add("ms/recall", 1000*delay(m, fmt.Sprint(run, "-", i), func() {}))
		}
		f.add("s/dead-mount", delay(m, fmt.Sprint(run, "-dead"), func() { _ = m.stop(syscall.SIGKILL) }))
	}
	f.report(b)
}

// BenchmarkMountsIdle compares the SDK's rates in a cluster without mounts, and in one where ten hold write leases.
func BenchmarkMountsIdle(b *testing.B) {
	const files = 20_000
	plain, leased, f := benchCluster(b), benchCluster(b), figures{}
	for i := range 10 {
		m := leased.mount()
		for dir := range 100 {
			must(b, os.MkdirAll(m.path(fmt.Sprint(i, "/", dir)), 0o755))
		}
		must(b, m.sync())
	}
	albums := []*album{{plain, plain.dial(), files}, {leased, leased.dial(), files}}
	for run := 0; b.Loop(); run++ {
		top := fmt.Sprint("/photos-", run)
		for _, load := range []string{"write", "read", "stat"} {
			var rates [2]float64
			for turn := range albums {
				i := (turn + run) % len(albums)
				rates[i] = inFlight(b, files, map[string]func(int) error{
					"write": func(n int) error { return albums[i].write(top, n) },
					"read":  func(n int) error { return albums[i].check(top, n) },
					"stat":  func(n int) error { return albums[i].stat(photo(top, n)) },
				}[load])
			}
			f.add(load+"-with/without", rates[1]/rates[0])
		}
	}
	f.report(b)
}

var writeBytes = regexp.MustCompile(`(?m)^write_bytes: (\d+)`)

// writtenKiB returns how much a process has sent to its disk.
func writtenKiB(t testing.TB, p *process) float64 {
	counts := readText(t, fmt.Sprintf("/proc/%d/io", p.cmd.Process.Pid))
	bytes, err := strconv.ParseFloat(writeBytes.FindStringSubmatch(counts)[1], 64)
	must(t, err)
	return bytes / 1024
}

// BenchmarkMountSyncedBytes reports what the disks get for each small commit. It needs sqlite3 and dd.
func BenchmarkMountSyncedBytes(b *testing.B) {
	const commits = 1000
	c, f := benchCluster(b), figures{}
	m := c.mount()
	for run := 0; b.Loop(); run++ {
		sqlite := exec.Command("sqlite3", m.path(fmt.Sprint("db-", run)))
		sqlite.Stdin = strings.NewReader("CREATE TABLE t (id INTEGER PRIMARY KEY, value BLOB);" +
			strings.Repeat("INSERT INTO t (value) VALUES (randomblob(100));\n", commits))
		appends := m.shell(fmt.Sprintf(`dd if=/dev/urandom of="$0/log-%d" bs=4k count=%d oflag=dsync`, run, commits))
		for name, cmd := range map[string]*exec.Cmd{"sqlite": sqlite, "append": appends} {
			blocks, names := writtenKiB(b, c.chunkservers[0]), writtenKiB(b, c.etcd[0])
			output(b, cmd)
			f.add("KiB/"+name+"-chunkserver", (writtenKiB(b, c.chunkservers[0])-blocks)/commits)
			f.add("KiB/"+name+"-etcd", (writtenKiB(b, c.etcd[0])-names)/commits)
		}
	}
	f.report(b)
}

func writeStream(t testing.TB, file io.WriteCloser, sync func() error) {
	mib := make([]byte, 1<<20)
	for range *streamMiB {
		_, err := file.Write(mib)
		must(t, err)
	}
	must(t, sync())
	must(t, file.Close())
}

func readStream(t testing.TB, file io.ReadCloser) {
	mib := make([]byte, 1<<20)
	for range *streamMiB {
		_, err := io.ReadFull(file, mib)
		must(t, err)
	}
	must(t, file.Close())
}

// BenchmarkMountStream writes and reads a large file through the SDK and through a mount, in turn.
func BenchmarkMountStream(b *testing.B) {
	c, f := benchCluster(b), figures{}
	sdk, m := c.dial(), c.mount()
	rate := func(unit string, do func()) {
		time.Sleep(settleTime / 2)
		start := time.Now()
		do()
		f.add("MiB/s-"+unit, float64(*streamMiB)/time.Since(start).Seconds())
	}
	for b.Loop() {
		direct, err := sdk.Create(b.Context(), "/direct")
		must(b, err)
		rate("write-sdk", func() { writeStream(b, direct, func() error { return nil }) })
		mounted := m.open("mounted", os.O_WRONLY|os.O_CREATE)
		rate("write-mount", func() { writeStream(b, mounted, mounted.Sync) })
		direct, err = sdk.Open(b.Context(), "/mounted")
		must(b, err)
		rate("read-sdk", func() { readStream(b, direct) })
		rate("read-mount", func() { readStream(b, m.open("direct", os.O_RDONLY)) })
		rate("read-mount-uncached", func() { readStream(b, m.open("mounted", os.O_RDONLY|syscall.O_DIRECT)) })
		c.run("rm", "/direct", "/mounted")
	}
	f.report(b)
}

// BenchmarkMountMemory reports the peak memory of a mount with a small cache, for three loads.
func BenchmarkMountMemory(b *testing.B) {
	c, f := benchCluster(b), figures{}
	sdk := c.dial()
	inFlight(b, *walkFiles, func(i int) error { return sdk.WriteFile(b.Context(), photo("/photos", i), nil) })
	for b.Loop() {
		for name, load := range map[string]func(*mount){
			"walk": func(m *mount) {
				must(b, filepath.Walk(m.path("photos"), func(_ string, _ fs.FileInfo, err error) error { return err }))
			},
			"stream": func(m *mount) {
				file := m.open("stream", os.O_WRONLY|os.O_CREATE|os.O_TRUNC)
				writeStream(b, file, file.Sync)
				readStream(b, m.open("stream", os.O_RDONLY))
			},
			"open-files": func(m *mount) {
				var open []*os.File
				for i := range 10_000 {
					open = append(open, m.open(fmt.Sprint("open-", i), os.O_RDWR|os.O_CREATE))
					_, err := open[i].Write(make([]byte, 64<<10))
					must(b, err)
				}
				for _, file := range open {
					must(b, file.Close())
				}
			},
		} {
			m := c.mount("--cache", "128MiB")
			load(m)
			f.add("MiB/"+name, float64(peakMiB(m.cmd.Process.Pid)))
			must(b, m.stop(syscall.SIGTERM))
		}
	}
	f.report(b)
}

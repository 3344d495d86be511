//go:build linux

package e2e

import (
	"cmp"
	"crypto/sha256"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/flatdfs/flatdfs/client"
)

var treeFlag = flag.String("tree", "", "the folder that goes in and out (default: Go's source tree)")

func goSource(t testing.TB) string {
	return filepath.Join(strings.TrimSpace(output(t, exec.Command("go", "env", "GOROOT"))), "src")
}

// snapshot describes every entry below root: type, mode, time, and contents or target.
func snapshot(t testing.TB, root string) map[string]string {
	tree, fsys := map[string]string{}, os.DirFS(root)
	must(t, fs.WalkDir(fsys, ".", func(name string, entry fs.DirEntry, err error) error {
		must(t, err)
		info, err := entry.Info()
		must(t, err)
		var data []byte
		var target string
		if entry.Type() == fs.ModeSymlink {
			target, err = fs.ReadLink(fsys, name)
		} else if !entry.IsDir() {
			data, err = fs.ReadFile(fsys, name)
		}
		tree[name] = fmt.Sprintf("%v %d %s %x", info.Mode(), info.ModTime().UnixNano(), target, sha256.Sum256(data))
		return err
	}))
	return tree
}

func sameTrees(t *testing.T, original, copied string) {
	t.Helper()
	want, got := snapshot(t, original), snapshot(t, copied)
	for name := range want {
		if got[name] != want[name] {
			t.Fatalf("%s is %q, want %q", name, got[name], want[name])
		}
	}
	if len(got) != len(want) {
		t.Fatalf("%d entries, want %d", len(got), len(want))
	}
}

// target returns a folder to copy into, and makes it writable before it is removed. The tree that is copied
// may be a Go toolchain from the module cache, whose directories are read-only.
func target(t testing.TB) string {
	dir := t.TempDir()
	t.Cleanup(func() { _ = exec.Command("chmod", "-R", "u+w", dir).Run() })
	return filepath.Join(dir, "copy")
}

func TestATreeSurvivesKillingEveryProcess(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	tree := *treeFlag
	if tree == "" {
		tree = goSource(t)
	}
	c := startCluster(t, shape{chunkservers: 3, replicas: 3, diskSize: "16GiB", masterFlags: []string{"--grace", "0"}})
	copied := target(t)
	c.run("put", "-r", tree, "/tree")
	c.awaitHealthy() // on a busy machine, a server may have been passed over as slow
	c.kill()
	c.start()
	c.run("get", "-r", "/tree", copied)
	sameTrees(t, tree, copied)
	if s := c.awaitTidy(); s.CopiedBlocks > 0 {
		t.Errorf("%d blocks were repaired needlessly", s.CopiedBlocks)
	}
}

func TestInterruptedCopiesLeaveOnlyWholeFilesAndCanBeRunAgain(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	tree := filepath.Join(goSource(t), "cmd")
	c, copied := startCluster(t, shape{chunkservers: 1, replicas: 1}), target(t)
	interrupt := func(sig syscall.Signal, started func(), args ...string) {
		cmd := c.command(args...)
		must(t, cmd.Start())
		started()
		_ = cmd.Process.Signal(sig)
		t.Logf("%s ended with: %v", args[0], cmd.Wait())
	}
	awaitFile := func() { c.await("a file", func(s *client.Status) bool { return s.Files > 0 }) }
	interrupt(syscall.SIGINT, awaitFile, "put", "-r", tree, "/tree")
	c.run("put", "-r", tree, "/tree")

	interrupt(syscall.SIGKILL, func() {
		eventually(t, "a file", func() error { _, err := os.Stat(filepath.Join(copied, "go", "main.go")); return err })
	}, "get", "-r", "/tree", copied)
	want := snapshot(t, tree)
	for name, got := range snapshot(t, copied) {
		if _, final := want[name]; final && got[0] == '-' && got != want[name] {
			t.Errorf("%s has its name but is not complete", name)
		}
	}
	c.run("get", "-r", "/tree", copied)
	sameTrees(t, tree, copied)
}

// BenchmarkTree copies -tree in and out with one copy, in turn with cp. The source is in the page cache.
func BenchmarkTree(b *testing.B) {
	tree, f := cmp.Or(*treeFlag, goSource(b)), figures{}
	clusters := map[string]*cluster{}
	for name, secure := range map[string]bool{"": false, "-tls": true} {
		clusters[name] = startCluster(b, shape{chunkservers: 1, replicas: 1, diskSize: "64GiB", secure: secure})
	}
	snapshot(b, tree)
	// Nothing is removed between the runs: ext4 is slow to reuse inodes that were freed a moment ago.
	for run := 0; b.Loop(); run++ {
		syscall.Sync()
		f.time("s/cp+sync", func() {
			f.time("s/cp", func() { output(b, exec.Command("cp", "-r", tree, target(b))) })
			syscall.Sync()
		})
		for name, c := range clusters {
			f.time("s/put"+name, func() { c.run("put", "-r", tree, fmt.Sprint("/", run)) })
			f.time("s/get"+name, func() { c.run("get", "-r", fmt.Sprint("/", run), target(b)) })
			syscall.Sync()
		}
	}
	f.report(b)
}

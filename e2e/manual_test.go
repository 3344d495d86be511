//go:build linux

package e2e

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/flatdfs/flatdfs/client"
)

func manualPages(t *testing.T) []string {
	pages, err := filepath.Glob("../docs/*.md")
	must(t, err)
	return append(pages, "../README.md")
}

func matches(pattern, text string) (found []string) {
	for _, m := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, m[1])
	}
	return found
}

func codeBlocks(t *testing.T, page, language string) []string {
	return matches("(?s)```"+language+"\n(.*?)```", readText(t, page))
}

func anchors(t testing.TB, page string) (all []string) {
	for _, heading := range matches(`(?m)^#+ (.*)`, readText(t, page)) {
		words := regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(heading), "")
		all = append(all, strings.ReplaceAll(words, " ", "-"))
	}
	return all
}

func TestTheManualsLinksLeadSomewhere(t *testing.T) {
	t.Parallel()
	for _, page := range manualPages(t) {
		for _, link := range matches(`\]\(([^):]+)\)`, readText(t, page)) {
			file, anchor, _ := strings.Cut(link, "#")
			file = filepath.Join(filepath.Dir(page), cmp.Or(file, filepath.Base(page)))
			if _, err := os.Stat(file); err != nil || anchor != "" && !slices.Contains(anchors(t, file), anchor) {
				t.Errorf("%s links to %s", page, link)
			}
		}
	}
}

// Each page runs in one shell, on a loopback address of its own. The
// commands for Kubernetes are run by the tests in the folder kube.
func TestTheManualsCommandsWork(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	for page, want := range map[string][]string{
		"quickstart.md": {"hello\n", "quickstart.md", "Writes:  ok", "Every block has all its copies"},
		"cli.md":        {"Writes:  "},
		"security.md":   {"certs/reader", "Writes:  ok"},
		"snapshots.md":  {"renamed  /docs/cli.md -> /cli.md", "it is back", "it is rebuilt"},
		"operations.md": {"safe to remove", "Every block has all its copies"},
	} {
		t.Run(page, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			must(t, os.CopyFS(filepath.Join(dir, "docs"), os.DirFS("../docs")))
			// Spell out the servers' default addresses, so that they too are replaced with this page's own.
			script := `trap 'kill -9 $(jobs -p); wait' EXIT; ` +
				`export FLATDFS_MASTER=127.0.0.1:7400 FLATDFS_ETCD=127.0.0.1:2379` + "\n" + strings.NewReplacer(
				"go install ./cmd/flatdfs\n", "",
				"flatdfs dev", "flatdfs dev --listen 127.0.0.1:7400 --http 127.0.0.1:7401",
				"flatdfs master --http", "flatdfs master --listen 127.0.0.1:7400 --http",
				"flatdfs etcd --dir data/etcd",
				"flatdfs etcd --dir data/etcd --listen 127.0.0.1:2379 --peer-listen 127.0.0.1:2380",
			).Replace(strings.Join(codeBlocks(t, "../docs/"+page, "sh"), ""))
			script = strings.ReplaceAll(script, "127.0.0.1", fmt.Sprintf("127.%d.%d.1", 1+rand.N(254), rand.N(256)))
			ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
			defer cancel()
			shell := exec.CommandContext(ctx, "bash", "-ec", script)
			shell.Dir = dir
			shell.Env = append(os.Environ(), "PATH="+filepath.Dir(absolute(t, *binary))+":"+os.Getenv("PATH"))
			shell.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
			shell.Cancel = func() error { return syscall.Kill(-shell.Process.Pid, syscall.SIGKILL) }
			wantIn(t, output(t, shell), want...)
		})
	}
}

// The program in sdk.md is built in a module of its own, from the module cache alone.
func TestTheManualsProgramWorksAndLinksNoServer(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	c, dir := startCluster(t, shape{chunkservers: 1, replicas: 1}), t.TempDir()
	blocks := codeBlocks(t, "../docs/sdk.md", "go")
	const module = "github.com/flatdfs/flatdfs"
	for name, text := range map[string]string{
		"main.go":      strings.ReplaceAll(blocks[0], client.DefaultAddress, c.address()),
		"main_test.go": blocks[1],
		"go.sum":       readText(t, "../go.sum"),
		"go.mod": strings.Replace(readText(t, "../go.mod"), module, "example.com/mine", 1) +
			fmt.Sprintf("require %s v0.0.0\nreplace %[1]s => %q\n", module, absolute(t, "..")),
	} {
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644))
	}
	inModule := func(args ...string) string {
		cmd := exec.Command("go", args...)
		cmd.Dir, cmd.Env = dir, append(os.Environ(), "GOPROXY=off", "GOWORK=off")
		return output(t, cmd)
	}
	wantIn(t, inModule("run", "."), "meow\n/photos/cat.jpg 4\n")
	wantIn(t, inModule("test", "-v", "-vet=off", "."), "--- PASS")
	deps := inModule("list", "-deps", ".")
	if linked := matches(`(?m)^(.*(etcd|k8s|flatdfs/master|flatdfs/chunkserver|flatlfs).*)`, deps); linked != nil {
		t.Errorf("the SDK links %v", linked)
	}
	for line := range strings.Lines(codeBlocks(t, "../README.md", "go")[0]) {
		wantIn(t, blocks[0], strings.TrimSuffix(strings.TrimSpace(line), " ... }"))
	}
}

package folderbench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"
)

// Loads are the names of all, in their usual order.
var Loads = []string{"tree", "git", "loader", "sqlite", "append", "large"}

const (
	smallBytes = 4096
	// loaderThreads read random files from loaderDirs directories, as the workers of a data loader do.
	loaderThreads, loaderDirs = 16, 100
	commits                   = 1000
)

var loads = map[string][]step{
	"tree": {
		{name: "unpack", run: script(`mkdir tree; tar -xf "$INPUTS/tree.tar" -C tree; sync tree`)},
		{name: "list", cold: true, run: script(`find tree -ls >/dev/null`)},
		// Into /dev/null itself, tar would read no file.
		{name: "read", cold: true, run: script(`tar -cf - tree | cat >/dev/null`)},
		{name: "read again", run: script(`tar -cf - tree | cat >/dev/null`)},
		{name: "remove", run: script(`rm -r tree; sync .`)},
	},
	"git": {
		{name: "git clone", run: script(`git clone -q "$INPUTS/tree.git" clone; sync clone`)},
		{run: script(`git -C clone status -s`)}, // the first rereads the files that are as new as the index
		{name: "git status", run: script(`git -C clone status -s`)},
		{run: script(`rm -rf clone`)},
	},
	"loader": {
		{run: writeSamples}, {name: "data loader", cold: true, run: readSamples}, {run: script(`rm -r samples`)},
	},
	"large": {
		{name: "write large", run: writeLarge}, {name: "read large", cold: true, run: readLarge},
		{run: script(`rm large`)},
	},
	"sqlite": {{name: "sqlite commits", run: script(`sqlite3 -bail test.db <"$INPUTS/commits.sql"`)}},
	"append": {{name: "synced appends", run: appendAndSync}},
}

// script returns a step that runs in bash, in the turn's folder.
func script(text string) func(context.Context, *turn) error {
	return func(ctx context.Context, t *turn) error {
		cmd := exec.CommandContext(ctx, "bash", "-eo", "pipefail", "-c", text)
		cmd.Dir = t.dir
		cmd.Env = append(os.Environ(), "INPUTS="+t.inputs, "TREE="+t.Tree, "GIT_CONFIG_GLOBAL=/dev/null")
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("%s: %w: %.500q", text, err, out)
		}
		return nil
	}
}

func prepare(ctx context.Context, t *turn) error {
	sql := "CREATE TABLE t (id INTEGER PRIMARY KEY, value BLOB);\n" +
		strings.Repeat("INSERT INTO t (value) VALUES (randomblob(100));\n", commits)
	err := os.WriteFile(filepath.Join(t.inputs, "commits.sql"), []byte(sql), 0o600)
	if err == nil && slices.Contains(t.Loads, "tree") {
		err = script(`tar -cf "$INPUTS/tree.tar" -C "$TREE" .`)(ctx, t)
	}
	if err == nil && slices.Contains(t.Loads, "git") {
		err = script(`export GIT_DIR="$INPUTS/tree.git"; git init -q --bare; git --work-tree "$TREE" add -Af
			git --work-tree "$TREE" -c user.name=bench -c user.email=bench@localhost -c gc.auto=0 commit -qm tree
			git repack -qad`)(ctx, t)
	}
	return err
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func (t *turn) samplePath(i int) string {
	return fmt.Sprintf("%s/samples/%d/%d", t.dir, i%loaderDirs, i)
}

// eachSample visits all in a random order.
func (t *turn) eachSample(ctx context.Context, do func(path string) error) error {
	order := rand.Perm(t.LoaderFiles)
	g, ctx := errgroup.WithContext(ctx)
	for part := range slices.Chunk(order, len(order)/loaderThreads+1) {
		g.Go(func() error {
			for _, i := range part {
				if err := errors.Join(ctx.Err(), do(t.samplePath(i))); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return g.Wait()
}

func writeSamples(ctx context.Context, t *turn) error {
	for i := range loaderDirs {
		if err := os.MkdirAll(filepath.Dir(t.samplePath(i)), 0o755); err != nil {
			return err
		}
	}
	data := noise(smallBytes)
	return t.eachSample(ctx, func(path string) error { return os.WriteFile(path, data, 0o644) })
}

func readSamples(ctx context.Context, t *turn) error {
	want := string(noise(smallBytes))
	return t.eachSample(ctx, func(path string) error {
		data, err := os.ReadFile(path)
		if err == nil && string(data) != want {
			err = fmt.Errorf("%s has other bytes than were written", path)
		}
		return err
	})
}

const largePiece = 1 << 20

func writeLarge(ctx context.Context, t *turn) error {
	f, err := os.Create(filepath.Join(t.dir, "large"))
	if err != nil {
		return err
	}
	for data, left := noise(largePiece), t.LargeBytes; left > 0 && err == nil && ctx.Err() == nil; left -= largePiece {
		_, err = f.Write(data[:min(left, largePiece)])
	}
	return errors.Join(err, ctx.Err(), f.Sync(), f.Close())
}

func readLarge(ctx context.Context, t *turn) error {
	f, err := os.Open(filepath.Join(t.dir, "large"))
	if err != nil {
		return err
	}
	defer f.Close()
	var total int64
	for n, buf := 0, make([]byte, largePiece); err == nil && ctx.Err() == nil; total += int64(n) {
		n, err = f.Read(buf)
	}
	if !errors.Is(err, io.EOF) || total != t.LargeBytes {
		return errors.Join(fmt.Errorf("read %d of %d bytes", total, t.LargeBytes), err)
	}
	return nil
}

func appendAndSync(ctx context.Context, t *turn) error {
	f, err := os.OpenFile(filepath.Join(t.dir, "log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	for i, data := 0, noise(smallBytes); i < commits && err == nil; i++ {
		_, err = f.Write(data)
		err = errors.Join(err, f.Sync(), ctx.Err())
	}
	return errors.Join(err, f.Close())
}

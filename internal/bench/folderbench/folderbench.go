// Package folderbench times everyday programs in any folders, such as the mounts of several file systems.
package folderbench

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"github.com/flatdfs/flatdfs/internal/bench/load"
)

// settleTime bounds the wait for the machine to fall quiet before each step.
const settleTime = 20 * time.Second

// Config holds the settings of a comparison.
type Config struct {
	// Tree is the local folder that is unpacked, read and cloned.
	Tree string `json:"tree"`
	// Loads names those to run. Each has one or more steps.
	Loads []string `json:"loads"`
	Runs  int      `json:"runs"`
	// Cold empties the page cache before a cold step. Remount is a shell command that also empties the caches of
	// the file system's own process; it gets the folder's name as $1.
	Cold    bool   `json:"cold"`
	Remount string `json:"remount"`
	// LargeBytes is the size of the large file, and LoaderFiles how many small ones the data loader reads.
	LargeBytes  int64 `json:"large_bytes"`
	LoaderFiles int   `json:"loader_files"`
}

// Folder is one of those that are compared.
type Folder struct {
	Name string `json:"name"`
	Path string `json:"path"`
	// Seconds has the median time of each step.
	Seconds map[string]float64 `json:"seconds"`
}

// step is timed unless it has no name.
type step struct {
	name string
	cold bool
	run  func(context.Context, *turn) error
}

// turn is one run in one folder.
type turn struct {
	Config
	dir    string // for its files
	inputs string // a local folder, with the tree as an archive and as a repository
}

// Steps returns the names of the timed steps of some loads, in order.
func Steps(names []string) (steps []string) {
	for _, name := range names {
		for _, s := range loads[name] {
			if s.name != "" {
				steps = append(steps, s.name)
			}
		}
	}
	return steps
}

// Compare gives the folders turns, and fills in their Seconds. It calls done after each step.
func Compare(
	ctx context.Context, cfg Config, folders []Folder, done func(folder, step string, took time.Duration),
) error {
	inputs, err := os.MkdirTemp("", "flatdfs-bench-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(inputs)
	if err := prepare(ctx, &turn{Config: cfg, inputs: inputs}); err != nil {
		return err
	}
	times := map[[2]string][]float64{}
	for range cfg.Runs {
		for _, f := range folders {
			t := &turn{Config: cfg, dir: filepath.Join(f.Path, "flatdfs-bench-"+rand.Text()), inputs: inputs}
			err := t.run(ctx, f.Name, func(step string, took time.Duration) {
				times[[2]string{f.Name, step}] = append(times[[2]string{f.Name, step}], took.Seconds())
				done(f.Name, step, took)
			})
			if err = errors.Join(err, os.RemoveAll(t.dir)); err != nil {
				return fmt.Errorf("%s: %w", f.Name, err)
			}
		}
	}
	for i, f := range folders {
		folders[i].Seconds = map[string]float64{}
		for _, step := range Steps(cfg.Loads) {
			all := slices.Sorted(slices.Values(times[[2]string{f.Name, step}]))
			folders[i].Seconds[step] = (all[(len(all)-1)/2] + all[len(all)/2]) / 2
		}
	}
	return nil
}

func (t *turn) run(ctx context.Context, folder string, done func(string, time.Duration)) error {
	if err := os.Mkdir(t.dir, 0o755); err != nil {
		return err
	}
	for _, name := range t.Loads {
		for _, s := range loads[name] {
			if err := t.coolDown(ctx, folder, s.cold); err != nil {
				return err
			}
			load.AwaitQuiet(ctx, settleTime)
			began := time.Now()
			if err := s.run(ctx, t); err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			if s.name != "" {
				done(s.name, time.Since(began))
			}
		}
	}
	return nil
}

func (t *turn) coolDown(ctx context.Context, folder string, cold bool) error {
	if cold && t.Remount != "" {
		// Its output goes to a file, since the mount that it leaves running would keep a pipe open.
		cmd := exec.CommandContext(ctx, "sh", "-ec", t.Remount, "remount", folder)
		if cmd.Stderr = os.Stderr; cmd.Run() != nil {
			return fmt.Errorf("the command of --remount ended with %v", cmd.ProcessState)
		}
	}
	if cold && t.Cold {
		return load.DropPageCache()
	}
	return nil
}

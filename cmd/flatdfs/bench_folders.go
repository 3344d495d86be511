package main

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
	"github.com/flatdfs/flatdfs/internal/bench/folderbench"
)

type foldersJSON struct {
	folderbench.Config
	Folders []folderbench.Folder `json:"folders"`
}

func newBenchFolders() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "folders NAME=FOLDER...",
		Short: "Time tar, find, git and others in mounted folders",
		Long: `Time everyday programs in each folder in turn, and report the median of each step.
The folders can be of any file system. The loads are:

  tree     unpack --tree with tar, list it, read it twice, and remove it
  git      clone a repository of --tree, and run git status
  loader   read files of 4 KiB in a random order, from 16 threads
  large    write a large file, and read it
  sqlite   make 1,000 commits with sqlite3
  append   append 4 KiB and call fsync, 1,000 times`,
		Example: `  flatdfs bench folders --tree "$(go env GOROOT)/src" FlatDFS=/mnt/flatdfs local=/var/tmp`,
		Args:    cobra.MinimumNArgs(1),
	}
	cfg, asJSON, f := folderbench.Config{LargeBytes: 4 << 30}, jsonFlag[foldersJSON](cmd), cmd.Flags()
	f.StringVar(&cfg.Tree, "tree", "", "local `folder` for the loads tree and git")
	f.StringSliceVar(&cfg.Loads, "loads", folderbench.Loads, "`names` of the loads to run")
	f.IntVar(&cfg.Runs, "runs", 3, "how many turns each folder gets")
	f.BoolVar(&cfg.Cold, "cold", false, "empty this machine's page cache before each first read; needs root")
	f.StringVar(&cfg.Remount, "remount", "", "shell `command` that mounts the folder named $1 anew, before first reads")
	f.Var((*byteSize)(&cfg.LargeBytes), "large", "size of the large file")
	f.IntVar(&cfg.LoaderFiles, "files", 20_000, "how many files the loader reads")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		folders, err := checkFolderBench(cfg, args)
		if err == nil {
			err = folderbench.Compare(cmd.Context(), cfg, folders, func(folder, step string, took time.Duration) {
				fmt.Fprintf(os.Stderr, "%s: %s took %.2f s\n", words.Printable(folder), step, took.Seconds())
			})
		}
		if err != nil {
			return err
		}
		if asJSON.on {
			return asJSON.print(os.Stdout, foldersJSON{cfg, folders})
		}
		return printFolderTimes(cfg, folders)
	}
	return cmd
}

func checkFolderBench(cfg folderbench.Config, args []string) (folders []folderbench.Folder, _ error) {
	isFolder := func(path string) bool {
		info, err := os.Stat(path)
		return err == nil && info.IsDir()
	}
	switch {
	case cfg.Runs < 1 || cfg.Runs > maxBenchRuns || cfg.LoaderFiles < 1 || cfg.LoaderFiles > 1e8:
		return nil, usagef("--runs must be between 1 and %d, and --files between 1 and 100 million", maxBenchRuns)
	case slices.ContainsFunc(cfg.Loads, func(name string) bool { return !slices.Contains(folderbench.Loads, name) }):
		return nil, usagef("--loads takes these: %s", strings.Join(folderbench.Loads, ", "))
	case (slices.Contains(cfg.Loads, "tree") || slices.Contains(cfg.Loads, "git")) && !isFolder(cfg.Tree):
		return nil, usagef("the loads tree and git need a folder as --tree")
	}
	for _, arg := range args {
		name, path, _ := strings.Cut(arg, "=")
		if !isFolder(path) || slices.ContainsFunc(folders, func(f folderbench.Folder) bool { return f.Name == name }) {
			return nil, usagef("%q is not NAME=FOLDER, with a name of its own and a folder that exists", arg)
		}
		folders = append(folders, folderbench.Folder{Name: name, Path: path})
	}
	return folders, nil
}

func printFolderTimes(cfg folderbench.Config, folders []folderbench.Folder) error {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprint(table, "SECONDS")
	for _, f := range folders {
		fmt.Fprint(table, "\t", words.Printable(f.Name))
	}
	for _, step := range folderbench.Steps(cfg.Loads) {
		fmt.Fprint(table, "\n", step)
		for _, f := range folders {
			fmt.Fprintf(table, "\t%.2f", f.Seconds[step])
		}
	}
	fmt.Fprintln(table)
	return table.Flush()
}

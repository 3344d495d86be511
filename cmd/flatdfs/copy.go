package main

import (
	"context"
	"fmt"
	"os"
	"sync"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/transfer"
)

// changeJSON is one change that a dry run reports.
type changeJSON struct {
	Action    transfer.Action `json:"action"`
	Path      string          `json:"path"`
	PathBytes []byte          `json:"path_base64,omitempty"`
}

// copyFlags are what put and get have in common.
type copyFlags struct {
	options transfer.Options
	dryRun  bool
	json    *jsonOutput[changeJSON]
}

func addCopyFlags(cmd *cobra.Command) *copyFlags {
	c, f := new(copyFlags), cmd.Flags()
	f.BoolVarP(&c.options.Recursive, "recursive", "r", false, "copy a directory with all that it holds")
	addLetter(cmd, "R", &c.options.Recursive)
	f.BoolVar(&c.options.Overwrite, "overwrite", false, "with -r, also copy the files that look unchanged")
	f.BoolVar(&c.options.Delete, "delete", false, "with -r, delete from the target what the source does not have")
	f.Var(&c.options.Exclude, "exclude", "neither copy nor delete what matches, such as '*.o'; may be repeated")
	f.BoolVarP(&c.dryRun, "dry-run", "n", false, "list the changes, and make none")
	c.json = jsonFlag[changeJSON](cmd)
	cmd.Flag("json").Usage = "with --dry-run, print JSON"
	return c
}

// check refuses flags that would be ignored. streams tells whether one side is standard input or output.
func (c *copyFlags) check(streams bool) error {
	switch {
	case c.options.Delete && !c.options.Recursive:
		return usagef("--delete is for trees; add -r")
	case streams && (c.options.Delete || c.dryRun || len(c.options.Exclude) > 0):
		return usagef("--delete, --dry-run and --exclude do not work with -; leave them out")
	}
	return nil
}

// run calls work with a transfer job that is set up from the flags. measure finds the size of one source, for the
// progress bar.
func (c *copyFlags) run(cmd *cobra.Command, cl *client.Client, sources []string, measure measurer, work copier) error {
	if c.dryRun {
		return c.printDryRun(cl, work)
	}
	measureAll := func(ctx context.Context) (all transfer.Totals, err error) {
		for _, source := range sources {
			one, err := measure(ctx, source)
			if err != nil {
				return all, err
			}
			all.Add(one)
		}
		return all, nil
	}
	return withProgress(cmd, cl, measureAll, func(j *transfer.Job) error {
		j.Options = c.options
		return work(j)
	})
}

type (
	measurer func(ctx context.Context, source string) (transfer.Totals, error)
	copier   func(*transfer.Job) error
)

// printDryRun prints what work would change.
func (c *copyFlags) printDryRun(cl *client.Client, work copier) error {
	var mu sync.Mutex
	var printErr error
	j := transfer.New(cl, warn)
	j.Options = c.options
	j.DryRun = func(action transfer.Action, target string) {
		mu.Lock()
		defer mu.Unlock()
		switch {
		case printErr != nil:
		case c.json.on:
			printErr = c.json.print(os.Stdout, changeJSON{action, target, unlessUTF8(target)})
		default:
			_, printErr = fmt.Println(action, shown(target))
		}
	}
	if err := work(j); err != nil {
		return err
	}
	return printErr
}

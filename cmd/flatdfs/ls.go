package main

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io/fs"
	"time"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
)

type lister struct {
	long, recursive bool
	json            *jsonOutput[[]entryJSON]
	fullPaths       bool
	printed         int
}

func newLs() *cobra.Command {
	var l lister
	cmd := &cobra.Command{
		Use:               "ls [-l] [-R] [PATH...]",
		Short:             "List directories",
		Example:           "  flatdfs ls -l /photos",
		ValidArgsFunction: remoteAt(),
		RunE: withClient(func(cmd *cobra.Command, c *client.Client, paths []string) error {
			l.fullPaths = l.recursive || len(paths) > 1
			return buffered(func(w *bufio.Writer) error {
				err := forEach(cmd, orRoot(paths), func(path string) error {
					defer w.Flush() // before any error is printed
					return l.list(cmd.Context(), c, w, path)
				})
				if l.json.on && l.printed > 0 {
					fmt.Fprintln(w, "\n]")
				} else if l.json.on && err == nil {
					fmt.Fprintln(w, "[]")
				}
				return err
			})
		}),
	}
	cmd.Flags().BoolVarP(&l.long, "long", "l", false, "show mode, size and time")
	cmd.Flags().BoolVarP(&l.recursive, "recursive", "R", false, "list everything below, by full path")
	l.json = jsonFlag[[]entryJSON](cmd)
	return cmd
}

func (l *lister) list(ctx context.Context, c *client.Client, w *bufio.Writer, path string) error {
	top, err := c.Lstat(ctx, path)
	if err != nil {
		return err
	}
	if top.Type() == fs.ModeSymlink && !l.long {
		if target, err := c.Stat(ctx, path); err == nil && target.IsDir() {
			top, path = target, path+"/"
		}
	}
	switch {
	case !top.IsDir():
		return l.print(w, top, top.Path())
	case l.recursive:
		return c.Walk(ctx, path, func(at string, info *client.Info, err error) error {
			if err != nil || at == path {
				return err
			}
			return l.print(w, info, at)
		})
	}
	for info, err := range c.List(ctx, path) {
		if err == nil && l.fullPaths {
			err = l.print(w, info, info.Path())
		} else if err == nil {
			err = l.print(w, info, info.Name())
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (l *lister) print(w *bufio.Writer, info *client.Info, name string) (err error) {
	switch l.printed++; {
	case l.json.on: // an array, written as it goes
		separator := ",\n"
		if l.printed == 1 {
			separator = "[\n"
		}
		var line []byte
		if line, err = json.Marshal(describe(info)); err == nil {
			_, err = fmt.Fprintf(w, "%s  %s", separator, line)
		}
	case l.long:
		if info.LinkTarget() != "" {
			name += " -> " + info.LinkTarget()
		}
		_, err = fmt.Fprintf(w, "%s %12d %s %s\n", modeString(info.Mode()), info.Size(), info.ModTime().Format(time.DateTime), shown(name))
	default:
		_, err = fmt.Fprintln(w, shown(name))
	}
	return err
}

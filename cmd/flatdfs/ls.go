package main

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io/fs"
	"iter"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
)

type lister struct {
	long, human, owners     bool
	recursive, itself       bool
	bySize, byTime, reverse bool
	classify, slash         bool

	json      *jsonOutput[[]entryJSON]
	fullPaths bool
	printed   int
}

func newLs() *cobra.Command {
	var l lister
	cmd := &cobra.Command{
		Use:               "ls [-lhRdtSrF] [PATH...]",
		Short:             "List directories",
		Long:              "List directories. Every name is shown, one on a line, so -a, -A and -1 change nothing.",
		Example:           "  flatdfs ls -lh /photos",
		ValidArgsFunction: remoteAt(),
		RunE: withClient(func(cmd *cobra.Command, c *client.Client, paths []string) error {
			l.long = l.long || l.owners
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
	cmd.Flags().BoolVarP(&l.long, "long", "l", false, "show mode, link count, size and time")
	cmd.Flags().BoolVarP(&l.recursive, "recursive", "R", false, "list everything below, by full path")
	addHumanReadable(cmd, &l.human, "with -l, write sizes such as 1.5 GiB")
	cmd.Flags().BoolVarP(&l.owners, "numeric-uid-gid", "n", false, "like -l, with the owner and the group")
	cmd.Flags().BoolVarP(&l.itself, "directory", "d", false, "list a directory itself, not its entries")
	cmd.Flags().BoolVarP(&l.byTime, "sort-by-time", "t", false, "list the newest first")
	cmd.Flags().BoolVarP(&l.bySize, "sort-by-size", "S", false, "list the largest first")
	cmd.Flags().BoolVarP(&l.reverse, "reverse", "r", false, "reverse the order")
	cmd.Flags().BoolVarP(&l.classify, "classify", "F", false,
		"add / to directories, @ to links, | to FIFOs, = to sockets and * to programs")
	cmd.Flags().BoolVarP(&l.slash, "mark-directories", "p", false, "mark directories with /")
	addIgnoredLetters(cmd, "a", "A", "1")
	l.json = jsonFlag[[]entryJSON](cmd)
	return cmd
}

func (l *lister) list(ctx context.Context, c *client.Client, w *bufio.Writer, path string) error {
	top, err := c.Lstat(ctx, path)
	if err != nil {
		return err
	}
	if top.Type() == fs.ModeSymlink && !l.long && !l.itself && !l.classify {
		if target, err := c.Stat(ctx, path); err == nil && target.IsDir() {
			top = target
		}
	}
	if !top.IsDir() || l.itself {
		return l.print(w, top, top.Path())
	}
	return l.listDir(ctx, c, w, path)
}

func (l *lister) listDir(ctx context.Context, c *client.Client, w *bufio.Writer, path string) error {
	for info, err := range l.inOrder(c.List(ctx, path)) {
		if err == nil && l.fullPaths {
			err = l.print(w, info, info.Path())
		} else if err == nil {
			err = l.print(w, info, info.Name())
		}
		if err == nil && l.recursive && info.IsDir() {
			err = l.listDir(ctx, c, w, info.Path())
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// inOrder sorts a listing as the flags ask. The default order, by name, is streamed. Any other needs the whole
// directory in memory.
func (l *lister) inOrder(byName iter.Seq2[*client.Info, error]) iter.Seq2[*client.Info, error] {
	if !l.bySize && !l.byTime && !l.reverse {
		return byName
	}
	return func(yield func(*client.Info, error) bool) {
		var all []*client.Info
		for info, err := range byName {
			if err != nil {
				yield(nil, err)
				return
			}
			all = append(all, info)
		}
		if l.bySize {
			slices.SortStableFunc(all, func(a, b *client.Info) int { return cmp.Compare(b.Size(), a.Size()) })
		} else if l.byTime {
			slices.SortStableFunc(all, func(a, b *client.Info) int { return b.ModTime().Compare(a.ModTime()) })
		}
		if l.reverse {
			slices.Reverse(all)
		}
		for _, info := range all {
			if !yield(info, nil) {
				return
			}
		}
	}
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
		_, err = fmt.Fprintln(w, l.details(info), shown(l.decorate(info, name)))
	default:
		_, err = fmt.Fprintln(w, shown(l.decorate(info, name)))
	}
	return err
}

func (l *lister) details(info *client.Info) string {
	var owner string
	if l.owners {
		uid, gid := info.Owner()
		owner = fmt.Sprintf(" %5d %5d", uid, gid)
	}
	size := strconv.FormatInt(info.Size(), 10)
	if device := deviceOf(info); device != nil {
		size = device.String()
	} else if l.human {
		size = words.Bytes(info.Size())
	}
	return fmt.Sprintf("%s %3d%s %12s %s",
		modeString(info.Mode()), info.Links(), owner, size, info.ModTime().Format(time.DateTime))
}

func (l *lister) decorate(info *client.Info, name string) string {
	switch {
	case info.Type() == fs.ModeSymlink && l.long:
		return name + " -> " + info.LinkTarget()
	case info.IsDir() && (l.classify || l.slash):
		return strings.TrimSuffix(name, "/") + "/"
	case !info.Mode().IsRegular() && l.classify:
		return name + entryTypes[info.Type()].mark
	case info.Mode()&0o111 != 0 && l.classify:
		return name + "*"
	}
	return name
}

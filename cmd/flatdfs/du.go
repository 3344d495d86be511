package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"path"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/transfer"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
)

type duJSON struct {
	Path      string `json:"path"`
	PathBytes []byte `json:"path_base64,omitempty"`
	transfer.Totals
}

type duOptions struct {
	summarize, all, total bool
	maxDepth              uint
	unit                  *sizeUnit
	json                  *jsonOutput[duJSON]

	// firstName has, for each file with hard links, the name under which its bytes count.
	firstName map[uint64]string
}

func newDu() *cobra.Command {
	u := duOptions{firstName: map[uint64]string{}}
	cmd := &cobra.Command{
		Use:   "du [-shac] [-d DEPTH] [PATH...]",
		Short: "Add up the sizes of the files in a tree",
		Long: `Add up the sizes of the files in a tree. Holes count; copies do not. The bytes of a file with
hard links count once. A volume knows its sum, and is not walked unless -a or -d asks for
what is in it. For space on the disks, see df and status.`,
		Example:           "  flatdfs du -sh /photos\n  flatdfs du -d 1 /photos",
		ValidArgsFunction: remoteAt(),
	}
	cmd.Flags().BoolVarP(&u.summarize, "summarize", "s", false, "print one line for each PATH, which is the default")
	cmd.Flags().BoolVarP(&u.all, "all", "a", false, "also print a line for every entry below")
	cmd.Flags().UintVarP(&u.maxDepth, "max-depth", "d", 0, "also print the directories down to this `depth`")
	cmd.Flags().BoolVarP(&u.total, "total", "c", false, "end with the sum of all")
	u.unit, u.json = addSizeUnit(cmd), jsonFlag[duJSON](cmd)
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error {
		if u.summarize && (u.all || u.maxDepth > 0) {
			return usagef("-s prints one line for each PATH, so leave out -a and -d")
		}
		if u.all && !cmd.Flag("max-depth").Changed {
			u.maxDepth = math.MaxUint
		}
		return nil
	}
	cmd.RunE = withClient(func(cmd *cobra.Command, c *client.Client, paths []string) error {
		return buffered(func(w *bufio.Writer) error {
			var all transfer.Totals
			err := forEach(cmd, orRoot(paths), func(path string) error {
				defer w.Flush() // before any error is printed
				top, err := c.Lstat(cmd.Context(), path)
				if err != nil {
					return err
				}
				sum, err := u.addUp(cmd.Context(), c, w, top, 0)
				all.Add(sum)
				return err
			})
			if u.total && cmd.Context().Err() == nil {
				_ = u.print(w, all, "total") // the flush reports a failure
			}
			return err
		})
	})
	return cmd
}

// addUp returns the totals of a tree, and prints its lines down to maxDepth, each directory after its entries.
func (u *duOptions) addUp(
	ctx context.Context, c *client.Client, w *bufio.Writer, info *client.Info, depth uint,
) (sum transfer.Totals, err error) {
	switch {
	case !info.IsDir():
		u.count(&sum, info)
	case depth == u.maxDepth:
		if sum, err = u.treeTotals(ctx, c, info.Path()); err != nil {
			return transfer.Totals{}, err
		}
	default:
		sum.Count(info)
		for entry, err := range c.List(ctx, info.Path()) {
			var below transfer.Totals
			if err == nil {
				below, err = u.addUp(ctx, c, w, entry, depth+1)
			}
			if err != nil {
				return transfer.Totals{}, err
			}
			sum.Add(below)
		}
	}
	if depth == 0 || info.IsDir() || u.all {
		err = u.print(w, sum, info.Path())
	}
	return sum, err
}

// treeTotals walks a tree, but not the volumes in it.
func (u *duOptions) treeTotals(ctx context.Context, c *client.Client, root string) (sum transfer.Totals, err error) {
	err = c.Walk(ctx, root, func(name string, info *client.Info, err error) error {
		if err != nil {
			return err
		}
		if u.count(&sum, info); !info.IsVolume() {
			return nil
		}
		v, err := c.VolumeOf(ctx, name)
		if errors.Is(err, errors.ErrUnsupported) {
			return nil
		} else if err != nil {
			return err
		}
		sum.Add(transfer.Totals{Bytes: v.FileBytes, Files: v.Files, Directories: v.Directories, Symlinks: v.Symlinks})
		return fs.SkipDir
	})
	return sum, err
}

// count counts as a volume does: every name, special files among the files, and each file's bytes once.
func (u *duOptions) count(sum *transfer.Totals, info *client.Info) {
	if info.IsDir() || info.Type() == fs.ModeSymlink {
		sum.Count(info)
		return
	}
	if sum.Files++; info.Links() > 1 {
		name := path.Join("/", info.Path())
		if first, seen := u.firstName[info.Inode()]; seen && first != name {
			return
		}
		u.firstName[info.Inode()] = name
	}
	sum.Bytes += info.Size()
}

func (u *duOptions) print(w *bufio.Writer, sum transfer.Totals, path string) error {
	if u.json.on {
		return u.json.print(w, duJSON{path, unlessUTF8(path), sum})
	}
	_, err := fmt.Fprintf(w, "%s\t%s\t%s\n", u.unit.format(sum.Bytes), describeTotals(sum), shown(path))
	return err
}

func describeTotals(t transfer.Totals) string {
	return words.Count(t.Files, "file", "files") + ", " + words.Count(t.Directories, "directory", "directories") +
		", " + words.Count(t.Symlinks, "link", "links")
}

package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/internal/posixmode"
)

const defaultDirMode = 0o755

// octalMode is a flag such as 700 or 2775.
type octalMode uint32

func (*octalMode) Type() string     { return "mode" }
func (m *octalMode) String() string { return strconv.FormatUint(uint64(*m), 8) }

func (m *octalMode) Set(text string) error {
	bits, err := strconv.ParseUint(text, 8, 12)
	if err != nil {
		return errors.New("write a mode in octal, such as 750")
	}
	*m = octalMode(bits)
	return nil
}

func newMkdir() *cobra.Command {
	var parents, verbose bool
	mode := octalMode(defaultDirMode)
	cmd := &cobra.Command{
		Use:               "mkdir [-pv] [-m MODE] PATH...",
		Short:             "Create directories",
		Example:           "  flatdfs mkdir -p /photos/2026/june",
		ValidArgsFunction: remoteAt(),
		Args:              cobra.MinimumNArgs(1),
		RunE: withClient(func(cmd *cobra.Command, c *client.Client, paths []string) error {
			return forEach(cmd, paths, func(dir string) error {
				created, err := makeDir(cmd.Context(), c, dir, posixmode.FileMode(uint32(mode)), parents)
				if created && verbose {
					_, err = fmt.Println("created", shown(dir))
				}
				return err
			})
		}),
	}
	cmd.Flags().BoolVarP(&parents, "parents", "p", false, "create missing parents, and accept a directory that exists")
	cmd.Flags().VarP(&mode, "mode", "m", "the mode of each PATH, in octal; parents get 755")
	cmd.Flags().BoolVarP(&verbose, "verbose", "v", false, "print each PATH that was created")
	return cmd
}

func makeDir(ctx context.Context, c *client.Client, dir string, mode fs.FileMode, parents bool) (bool, error) {
	err := c.Mkdir(ctx, dir, mode)
	switch {
	case !parents:
	case errors.Is(err, fs.ErrExist):
		return false, c.MkdirAll(ctx, dir, mode) // succeeds only if what exists is a directory
	case errors.Is(err, fs.ErrNotExist):
		if parent, _ := path.Split(strings.TrimRight(dir, "/")); mode != defaultDirMode && parent != "" {
			if err := c.MkdirAll(ctx, parent, defaultDirMode); err != nil {
				return false, err
			}
		}
		err = c.MkdirAll(ctx, dir, mode)
	}
	return err == nil, err
}

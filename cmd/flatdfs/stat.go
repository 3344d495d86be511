package main

import (
	"bufio"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
)

// shownXattrBytes is how much of an extended attribute's value stat prints as text.
const shownXattrBytes = 64

type statJSON struct {
	entryJSON
	Xattrs []xattrJSON `json:"xattrs,omitempty"`
}

func newStat() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "stat PATH...",
		Short:             "Describe files, directories and links",
		Example:           "  flatdfs stat /photos/cat.jpg",
		ValidArgsFunction: remoteAt(),
		Args:              cobra.MinimumNArgs(1),
	}
	asJSON := jsonFlag[statJSON](cmd)
	cmd.RunE = withClient(func(cmd *cobra.Command, c *client.Client, paths []string) error {
		return forEach(cmd, paths, func(path string) error {
			info, err := c.Lstat(cmd.Context(), path)
			var attrs map[string][]byte
			if err == nil && info.HasXattrs() {
				attrs, err = c.Xattrs(cmd.Context(), path)
			}
			if err != nil {
				return err
			}
			return buffered(func(w *bufio.Writer) error {
				e := statJSON{describe(info), describeXattrs(attrs)}
				if asJSON.on {
					return asJSON.print(w, e)
				}
				printStat(w, info, e)
				return nil
			})
		})
	})
	return cmd
}

func printStat(w io.Writer, info *client.Info, e statJSON) {
	kind := e.Type
	if e.Volume {
		kind += " (volume)"
	}
	fmt.Fprintf(w, "Path:     %s\nType:     %s\n", shown(e.Path), kind)
	if e.Target != "" {
		fmt.Fprintf(w, "Target:   %s\n", shown(e.Target))
	}
	if e.Device != nil {
		fmt.Fprintf(w, "Device:   %s\n", e.Device)
	}
	fmt.Fprintf(w, "Size:     %d (%s)\nMode:     %s (%s)\nOwner:    %d:%d\nInode:    %d\nLinks:    %d\n",
		e.Size, words.Bytes(e.Size), e.Mode, modeString(info.Mode()), e.UID, e.GID, e.Inode, e.Links)
	fmt.Fprintf(w, "Accessed: %s\nModified: %s\nChanged:  %s\nVersion:  %d\n",
		info.AccessTime().Format(time.RFC3339Nano), info.ModTime().Format(time.RFC3339Nano),
		info.ChangeTime().Format(time.RFC3339Nano), e.Version)
	for _, attr := range e.Xattrs {
		fmt.Fprintf(w, "Xattr:    %s=%q", shown(attr.Name), attr.Value[:min(len(attr.Value), shownXattrBytes)])
		if len(attr.Value) > shownXattrBytes {
			fmt.Fprintf(w, "... (%d bytes)", len(attr.Value))
		}
		fmt.Fprintln(w)
	}
}

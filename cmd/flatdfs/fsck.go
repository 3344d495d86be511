package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
)

// maxShownUnderReplicated limits how many under-replicated files are listed. Lost and unavailable files matter more, so
// all that the report names are listed.
const maxShownUnderReplicated = 20

// fsckJSON is the output of fsck. JSON strings cannot hold invalid UTF-8, so such paths are also given in base64.
type fsckJSON struct {
	*client.FsckReport
	LostBytes            [][]byte `json:"lost_files_base64,omitempty"`
	UnavailableBytes     [][]byte `json:"unavailable_files_base64,omitempty"`
	UnderReplicatedBytes [][]byte `json:"under_replicated_files_base64,omitempty"`
}

func notUTF8(paths []string) (raw [][]byte) {
	for _, path := range paths {
		if b := unlessUTF8(path); b != nil {
			raw = append(raw, b)
		}
	}
	return raw
}

func newFsck() *cobra.Command {
	var options client.FsckOptions
	cmd := &cobra.Command{
		Use:   "fsck",
		Short: "Check that every block has all its copies",
		Long: `Ask every disk for every block that it should have, while the cluster serves.
The exit status is 0 only when every block has all its copies on disks that are up.`,
		Example: "  flatdfs fsck --deep",
		Args:    cobra.NoArgs,
	}
	cmd.Flags().BoolVar(&options.Deep, "deep", false, "also read and check the bytes of every copy")
	cmd.Flags().BoolVar(&options.CollectUnaccounted, "collect-unaccounted", false,
		"give up, for good, the blocks that were kept after a restore")
	asJSON := jsonFlag[fsckJSON](cmd)
	cmd.RunE = withClient(func(cmd *cobra.Command, c *client.Client, _ []string) error {
		var stop func()
		options.Progress, stop = showBlocks(cmd.Context())
		r, err := c.Fsck(cmd.Context(), options)
		if stop(); err != nil {
			return err
		}
		err = buffered(func(w *bufio.Writer) error {
			if asJSON.on {
				return asJSON.print(w, fsckJSON{
					r, notUTF8(r.LostFiles), notUTF8(r.UnavailableFiles), notUTF8(r.UnderReplicatedFiles),
				})
			}
			if options.CollectUnaccounted {
				fmt.Fprintln(w, "The blocks that were kept after a restore are given up, and now count as leaks.")
			}
			printFsck(w, r)
			return nil
		})
		if err == nil && !r.Healthy {
			return errors.New("some blocks do not have all their copies")
		}
		return err
	})
	return cmd
}

func printFsck(w io.Writer, r *client.FsckReport) {
	section := func(n int64, one, many, text string, files []string) {
		if n > 0 {
			fmt.Fprintf(w, "\n"+text+"\n", words.Count(n, one, many))
			for _, path := range files {
				fmt.Fprintln(w, " ", shown(path))
			}
		}
	}
	if fmt.Fprintf(w, "Checked %s.\n", words.Count(r.Blocks, "block", "blocks")); r.Healthy {
		fmt.Fprintln(w, "Every block has all its copies.")
	}
	section(r.LostBlocks, "block", "blocks",
		"LOST: %s without any good copy. Remove these files, or write them again (put -r needs --overwrite).\n"+
			"For one in a trash or a snapshot, empty that trash or remove that snapshot:",
		r.LostFiles)
	section(r.UnavailableBlocks, "block", "blocks",
		"UNAVAILABLE: %s without a good copy on a disk that is up. Bring back the disks that flatdfs status\n"+
			"shows as down. If they are gone for good, so are these files:",
		r.UnavailableFiles)
	section(r.UnderReplicatedBlocks, "block", "blocks",
		fmt.Sprintf("MISSING COPIES: %%s with too few (on disks that are up, %d copies are absent and %d damaged).\n",
			r.MissingCopies, r.DamagedCopies)+
			"To see whether a disk is down, run: flatdfs status\n"+
			"These files can be read. Repair makes the copies up when enough chunkservers are up and have room:",
		r.UnderReplicatedFiles[:min(len(r.UnderReplicatedFiles), maxShownUnderReplicated)])
	if r.MoreFiles || len(r.UnderReplicatedFiles) > maxShownUnderReplicated {
		fmt.Fprintln(w, "  ... and more; --json names up to 10,000 files")
	}
	section(r.DeadCopies+r.SurplusCopies, "copy", "copies",
		"Leaks: %s that no file needs. The space comes back by itself, after --grace.", nil)
	section(r.UnaccountedCopies, "copy", "copies",
		"Kept: %s of blocks that the namespace knows nothing of, as after a restore.\n"+
			"If no newer backup will be restored, free them with: flatdfs fsck --collect-unaccounted", nil)
}

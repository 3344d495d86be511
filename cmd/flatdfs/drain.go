package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
	"github.com/flatdfs/flatdfs/internal/retry"
)

// drainStall is how long a drain may make no progress before the user is warned.
const drainStall = 30 * time.Second

func newDrain() *cobra.Command {
	var cancel, noWait bool
	cmd := &cobra.Command{
		Use:   "drain SERVER|DISK",
		Short: "Move all blocks off a chunkserver or a disk",
		Long: `Move all blocks off a chunkserver, given its name or address, or off one disk, given
its ID, and wait until it is safe to remove. It is refused if the rest have no room.
The cluster goes on draining if this command is interrupted.`,
		Example: "  flatdfs drain 127.0.0.1:7413",
		Args:    cobra.ExactArgs(1),
		RunE: withClient(func(cmd *cobra.Command, c *client.Client, args []string) error {
			target := args[0]
			if cancel {
				return c.CancelDrain(cmd.Context(), target)
			}
			disks, err := c.Drain(cmd.Context(), target)
			if err != nil || noWait {
				return err
			}
			if err := awaitDrain(cmd.Context(), c, disks); err != nil {
				return err
			}
			_, err = fmt.Printf("%s holds nothing that is needed, and is safe to remove.\n", shown(target))
			return err
		}),
	}
	cmd.Flags().BoolVar(&cancel, "cancel", false, "let it take blocks again")
	cmd.Flags().BoolVar(&noWait, "no-wait", false, "return at once; flatdfs status shows the progress")
	return cmd
}

func awaitDrain(ctx context.Context, c *client.Client, disks []string) error {
	var left, most atomic.Int64
	bar := progress{sample: func() (int64, int64, string) {
		return most.Load() - left.Load(), most.Load(), words.Count(left.Load(), "block", "blocks") + " left"
	}}
	defer bar.show(ctx, nil)()
	for movedAt, copied := time.Now(), int64(0); ; {
		s, err := c.Status(ctx)
		if err != nil {
			return err
		}
		var needed int64
		for _, d := range s.Disks {
			if slices.Contains(disks, d.ID) {
				if needed += d.NeededBlocks; !d.Draining {
					return errors.New("the drain was cancelled")
				}
			}
		}
		switch {
		case needed == 0:
			return nil
		case left.Swap(needed) != needed || s.CopiedBlocks != copied:
			movedAt, copied = time.Now(), s.CopiedBlocks
			most.Store(max(most.Load(), needed))
		case time.Since(movedAt) > drainStall:
			bar.warn(fmt.Errorf("note: %s not moving; see flatdfs status for a disk that is down or full, "+
				"and flatdfs fsck for lost files", words.Count(needed, "block is", "blocks are")))
			movedAt = time.Now()
		}
		if err := retry.Sleep(ctx, progressRefresh); err != nil {
			return err
		}
	}
}

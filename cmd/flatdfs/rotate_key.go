package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/internal/retry"
)

// rotationTimeout is how long rotate-key waits. A rotation takes a few seconds, and longer across a failover.
const rotationTimeout = 2 * time.Minute

func newRotateKey() *cobra.Command {
	return &cobra.Command{
		Use:   "rotate-key",
		Short: "Replace the key that signs permits to read and write blocks",
		Long: `Replace the key that signs permits to read and write blocks, and wait the few seconds until
the new one has taken over. Clients notice nothing. The key also changes by itself every
day, so this is for when a backup or a server has fallen into the wrong hands.`,
		Example: "  flatdfs rotate-key",
		Args:    cobra.NoArgs,
		RunE: withClient(func(cmd *cobra.Command, c *client.Client, _ []string) error {
			before, err := c.Status(cmd.Context())
			if err != nil {
				return err
			}
			if err := c.RotateKey(cmd.Context()); err != nil {
				return err
			}
			since, err := awaitNewKey(cmd.Context(), c, before.KeySince)
			if err != nil {
				return err
			}
			_, err = fmt.Printf("The new key has signed since %s.\n", since.Format(time.RFC3339))
			return err
		}),
	}
}

func awaitNewKey(ctx context.Context, c *client.Client, old time.Time) (since time.Time, _ error) {
	for began := time.Now(); time.Since(began) < rotationTimeout; {
		s, err := c.Status(ctx)
		if err != nil {
			return since, err
		}
		if !s.KeySince.Equal(old) {
			return s.KeySince, nil
		}
		if err := retry.Sleep(ctx, progressRefresh); err != nil {
			return since, err
		}
	}
	return since, fmt.Errorf("the new key has not taken over after %v, and the old one still works; "+
		"see flatdfs status, whose --json has key_since", rotationTimeout)
}

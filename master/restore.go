package master

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/flatdfs/flatdfs/master/internal/etcdconn"
	"github.com/flatdfs/flatdfs/master/internal/journal"
)

// Restore writes a backup of the namespace into an etcd that holds no FlatDFS.
// It checks the whole backup first. Start the masters afterwards.
// Of the settings it needs only those for reaching etcd.
func Restore(ctx context.Context, cfg Config, backup io.ReadSeeker) error {
	etcd, err := cfg.etcd()
	if err != nil {
		return err
	}
	conn, err := etcdconn.Dial(etcd)
	if err != nil {
		return err
	}
	defer conn.Close()
	switch err := journal.Restore(ctx, conn.Client, backup); {
	case errors.Is(err, journal.ErrNotEmpty):
		return fmt.Errorf("%w; stop the masters, and start etcd on an empty folder", err)
	case errors.Is(err, context.DeadlineExceeded):
		return fmt.Errorf("%w: %w", etcd.ExplainSilence(ctx), err)
	default:
		return err
	}
}

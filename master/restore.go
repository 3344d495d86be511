package master

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/flatdfs/flatdfs/master/internal/etcdconn"
	"github.com/flatdfs/flatdfs/master/internal/journal"
)

// Restore writes a backup of the namespace into an etcd that holds no FlatDFS.
// It checks the whole backup first. Start the masters afterwards.
func Restore(ctx context.Context, etcd []string, backup io.ReadSeeker) error {
	conn, err := etcdconn.Dial(etcd)
	if err != nil {
		return err
	}
	defer conn.Close()
	switch err := journal.Restore(ctx, conn.Client, backup); {
	case errors.Is(err, journal.ErrNotEmpty):
		return fmt.Errorf("%w; stop the masters, and start etcd on an empty folder", err)
	case errors.Is(err, context.DeadlineExceeded):
		return fmt.Errorf("no answer from etcd at %s; start it with: flatdfs etcd: %w", strings.Join(etcd, ","), err)
	default:
		return err
	}
}

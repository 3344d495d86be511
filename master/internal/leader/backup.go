package leader

import (
	"bufio"
	"context"
	"slices"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	backupChunk = 256 << 10
	// backupTimeout bounds the log that a backup gathers beside its pages.
	backupTimeout = time.Hour
)

// Backup sends the journal as of one moment, while service goes on.
func (t *Term) Backup(stream wire.Master_BackupServer) error {
	ctx, cancel := context.WithTimeout(stream.Context(), backupTimeout)
	defer cancel()
	defer context.AfterFunc(t.ctx, cancel)()
	// A new cluster's first record may still be on its way.
	var cluster ident.Cluster
	var format namespace.Format
	err := t.committer.durably(ctx, func() error {
		cluster, format = t.cluster.state.Cluster(), t.cluster.state.Format()
		return nil
	})
	if err != nil {
		return err
	}
	out := bufio.NewWriterSize(backupStream{stream}, backupChunk)
	if err := t.committer.journal.Backup(ctx, cluster, format, out); err != nil {
		return err
	}
	return out.Flush()
}

type backupStream struct{ wire.Master_BackupServer }

func (s backupStream) Write(p []byte) (int, error) {
	for chunk := range slices.Chunk(p, backupChunk) {
		if err := s.Send(&wire.BackupResponse{Data: chunk}); err != nil {
			return 0, err
		}
	}
	return len(p), nil
}

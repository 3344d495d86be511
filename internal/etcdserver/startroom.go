package etcdserver

import (
	"context"
	"fmt"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"
	bolt "go.etcd.io/bbolt"
	"go.etcd.io/etcd/server/v3/storage/datadir"
	"go.etcd.io/etcd/server/v3/storage/wal"

	"github.com/flatdfs/flatdfs/internal/retry"
)

// awaitRoom waits until there is enough space for etcd to start. A member that has no data yet fails at once
// instead, since the user can simply choose another folder.
func (cfg Config) awaitRoom(ctx context.Context) error {
	if !wal.Exist(datadir.ToWALDir(cfg.Dir)) {
		if need := 2*(wal.SegmentSizeBytes+overshoot) + dbReserve + keepFree; freeBytes(cfg.Dir) < need {
			return fmt.Errorf("%w: etcd needs %s in the file system that holds %s; make room there, or choose "+
				"another folder", syscall.ENOSPC, humanize.IBytes(uint64(need)), cfg.Dir)
		}
		return nil
	}
	for warned := false; !cfg.hasRoomToStart(); warned = true {
		if !warned {
			cfg.Log.Warn("etcd waits for room to start", "reason", cfg.fullMessage())
		}
		if err := retry.Sleep(ctx, time.Second); err != nil {
			return fmt.Errorf("%s: %w", cfg.fullMessage(), err)
		}
	}
	return nil
}

func (cfg Config) hasRoomToStart() bool {
	floor := int64(loneFloor + smallWriteMargin)
	if cfg.hasPeers() {
		floor = followerStartFloor
	}
	if newWALFolder(cfg.Dir).roomToStart() < floor {
		return false
	}
	size, err := databaseSize(cfg.Dir)
	return err != nil || reserveDB(cfg.Dir, size, keepFree)-size >= floor // etcd itself will report an error
}

// databaseSize returns the bytes that a stopped member's database occupies. Its file is longer than that.
func databaseSize(dir string) (size int64, err error) {
	db, err := bolt.Open(datadir.ToBackendFileName(dir), 0, &bolt.Options{ReadOnly: true, Timeout: time.Second})
	if err != nil {
		return 0, err
	}
	defer db.Close()
	err = db.View(func(tx *bolt.Tx) error { size = tx.Size(); return nil })
	return size, err
}

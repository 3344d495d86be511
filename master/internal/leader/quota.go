package leader

import (
	"syscall"

	"github.com/dustin/go-humanize"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/master/internal/etcdconn"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// etcdFullPercent is where the namespace stops growing. A full etcd refuses even
// leases, so no leader could be elected; the rest is for deletes and checkpoints.
const etcdFullPercent = 70

func etcdLimit(space etcdconn.Space) int64 { return space.QuotaBytes * etcdFullPercent / 100 }

func (t *Term) etcdIsFull() bool {
	space := t.cfg.EtcdSpace()
	return space.UsedBytes > etcdLimit(space)
}

func (t *Term) checkEtcdRoom() error {
	if reason := t.cfg.EtcdSpace().NoRoom; reason != "" {
		return fserr.New(syscall.ENOSPC, "%s", reason)
	}
	if !t.etcdIsFull() {
		return nil
	}
	space := t.cfg.EtcdSpace()
	return fserr.New(syscall.ENOSPC, "etcd, which holds the names, has used %s of its quota of %s; remove files, or raise the quota",
		humanize.IBytes(uint64(space.UsedBytes)), humanize.IBytes(uint64(space.QuotaBytes)))
}

// grows reports whether a request may need more room in etcd.
func grows(r *wire.Request) bool {
	switch op := r.Op.(type) {
	case *wire.Request_Commit:
		return op.Commit.Inode == 0 || len(op.Commit.Extents) > 0 || op.Commit.Draft != 0
	case *wire.Request_Stage, *wire.Request_Mkdir, *wire.Request_Symlink:
		return true
	default:
		return false
	}
}

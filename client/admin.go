package client

import (
	"cmp"
	"context"
	"errors"
	"io"
	"time"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Drain starts to move all blocks off a chunkserver, given its address or name, or off
// one disk, given its ID. It returns the IDs of the disks; watch their
// NeededBlocks in Status. It fails with syscall.ENOSPC if the rest have no room.
func (c *Client) Drain(ctx context.Context, target string) (disks []string, err error) {
	return c.drain(ctx, &wire.DrainRequest{Target: target})
}

// CancelDrain lets a chunkserver or disk take blocks again.
func (c *Client) CancelDrain(ctx context.Context, target string) error {
	_, err := c.drain(ctx, &wire.DrainRequest{Target: target, Cancel: true})
	return err
}

func (c *Client) drain(ctx context.Context, request *wire.DrainRequest) (disks []string, err error) {
	var reply *wire.DrainResponse
	err = c.askLeader(ctx, func(leader wire.MasterClient) (err error) {
		ctx, cancel := context.WithTimeout(ctx, masterStall)
		defer cancel()
		reply, err = leader.Drain(ctx, request)
		return err
	})
	if err == nil {
		err = fserr.Plain(fserr.FromWire(reply.Error))
	}
	for _, id := range reply.GetDisks() {
		disks = append(disks, ident.Disk(id).String())
	}
	return disks, pathError("drain", request.Target, err)
}

// FsckOptions configures Fsck.
type FsckOptions struct {
	// Deep also reads and checks the bytes of every copy.
	Deep bool
	// CollectUnaccounted first gives up, for good, the blocks that were kept after a restore.
	CollectUnaccounted bool
	// Progress, if not nil, is told how many blocks have been checked.
	Progress func(checked, total int64)
}

// FsckReport is what Fsck found. Its JSON form is what `flatdfs fsck --json` prints.
type FsckReport struct {
	// Healthy means that every block has all its copies on disks that are up.
	Healthy bool  `json:"healthy"`
	Blocks  int64 `json:"blocks"`

	// UnderReplicatedBlocks have a good copy, and fewer than they should.
	UnderReplicatedBlocks int64 `json:"under_replicated_blocks"`
	// MissingCopies and DamagedCopies are on disks that are up.
	MissingCopies int64 `json:"missing_copies"`
	DamagedCopies int64 `json:"damaged_copies"`
	// UnavailableBlocks have no good copy unless a disk that is down returns. LostBlocks have none at all.
	UnavailableBlocks int64 `json:"unavailable_blocks"`
	LostBlocks        int64 `json:"lost_blocks"`

	// These only take space. DeadCopies go after the grace period, and SurplusCopies once the
	// others are checked. UnaccountedCopies are unknown to the master's history, and stay.
	DeadCopies        int64 `json:"dead_copies"`
	SurplusCopies     int64 `json:"surplus_copies"`
	UnaccountedCopies int64 `json:"unaccounted_copies"`

	// These name up to 10,000 files together, the worst first. MoreFiles says that there are more.
	LostFiles            []string `json:"lost_files"`
	UnavailableFiles     []string `json:"unavailable_files"`
	UnderReplicatedFiles []string `json:"under_replicated_files"`
	MoreFiles            bool     `json:"more_files"`
}

// streamSilence is how long the leader may send nothing on a stream before it is taken for frozen.
const streamSilence = 15 * time.Second

// watched returns a context that ends unless alive is called often enough.
func watched(ctx context.Context) (_ context.Context, alive, stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	timer := time.AfterFunc(streamSilence, cancel)
	return ctx, func() { timer.Reset(streamSilence) }, func() { timer.Stop(); cancel() }
}

// Fsck asks every disk for every block that it should have, while the cluster
// serves. The cluster then repairs what can be repaired.
func (c *Client) Fsck(ctx context.Context, options FsckOptions) (*FsckReport, error) {
	var last *wire.FsckResponse
	err := c.askLeader(ctx, func(leader wire.MasterClient) error {
		ctx, alive, stop := watched(ctx)
		defer stop()
		stream, err := leader.Fsck(ctx, &wire.FsckRequest{Deep: options.Deep, CollectUnaccounted: options.CollectUnaccounted})
		for last = nil; err == nil && last.GetReport() == nil; alive() {
			if last, err = stream.Recv(); err == nil && options.Progress != nil {
				options.Progress(last.CheckedBlocks, last.TotalBlocks)
			}
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	in := last.Report
	r := &FsckReport{
		Healthy: in.UnderReplicatedBlocks+in.UnavailableBlocks+in.LostBlocks == 0, Blocks: last.CheckedBlocks,
		UnderReplicatedBlocks: in.UnderReplicatedBlocks, MissingCopies: in.MissingCopies, DamagedCopies: in.DamagedCopies,
		UnavailableBlocks: in.UnavailableBlocks, LostBlocks: in.LostBlocks,
		DeadCopies: in.DeadCopies, SurplusCopies: in.SurplusCopies, UnaccountedCopies: in.UnaccountedCopies,
		LostFiles: []string{}, UnavailableFiles: []string{}, UnderReplicatedFiles: []string{}, MoreFiles: in.MoreFiles,
	}
	for _, file := range in.Files {
		list := &r.UnderReplicatedFiles
		switch file.State {
		case wire.FsckFile_STATE_LOST:
			list = &r.LostFiles
		case wire.FsckFile_STATE_UNAVAILABLE:
			list = &r.UnavailableFiles
		default:
		}
		*list = append(*list, string(file.Path))
	}
	return r, nil
}

// Backup writes the namespace as of one moment to w, while the cluster serves:
// names, attributes and the places of blocks, but not the blocks. After an
// error, what was written is of no use.
func (c *Client) Backup(ctx context.Context, w io.Writer) error {
	var result error
	err := c.askLeader(ctx, func(leader wire.MasterClient) error {
		ctx, alive, stop := watched(ctx)
		defer stop()
		stream, err := leader.Backup(ctx, &wire.BackupRequest{})
		for started := false; err == nil && result == nil; started = true {
			var part *wire.BackupResponse
			switch part, err = stream.Recv(); {
			case err == nil:
				_, result = w.Write(part.Data)
				alive()
			case errors.Is(err, io.EOF):
				return nil
			case started: // it is too late to start over
				result = unavailable(err)
				return nil
			}
		}
		return err
	})
	return cmp.Or(err, result)
}

package client

import (
	"context"

	"github.com/flatdfs/flatdfs/pkg/wire"
)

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

// Fsck asks every disk for every block that it should have, while the cluster
// serves. The cluster then repairs what can be repaired.
func (c *Client) Fsck(ctx context.Context, options FsckOptions) (*FsckReport, error) {
	request := &wire.FsckRequest{Deep: options.Deep, CollectUnaccounted: options.CollectUnaccounted}
	last, err := c.meta.Admin().Fsck(ctx, request, options.Progress)
	if err != nil {
		return nil, err
	}
	in := last.Report
	r := &FsckReport{
		Healthy: in.UnderReplicatedBlocks+in.UnavailableBlocks+in.LostBlocks == 0, Blocks: last.CheckedBlocks,
		UnderReplicatedBlocks: in.UnderReplicatedBlocks,
		MissingCopies:         in.MissingCopies, DamagedCopies: in.DamagedCopies,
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

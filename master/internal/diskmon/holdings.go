package diskmon

import (
	"slices"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// holdings is what a disk should have, going by the log.
type holdings struct {
	sets   []ident.Set
	blocks int64
	newest ident.Block
}

func expected(state *namespace.State, disk ident.Disk) (h holdings) {
	for set := range state.Sets() {
		if slices.Contains(set.Disks, disk) {
			h.sets, h.blocks = append(h.sets, set.ID), h.blocks+state.Usage(set.ID).Blocks
			h.newest = max(h.newest, state.NewestBlock(set.ID))
		}
	}
	return h
}

// looksOutdated is a quick test of a disk that was just opened. Its inventory finds whatever this misses.
func looksOutdated(state *namespace.State, report *wire.DiskReport) bool {
	want := expected(state, ident.Disk(report.Disk))
	return report.Blocks < want.blocks || report.NewestBlock != 0 && ident.Block(report.NewestBlock) < want.newest
}

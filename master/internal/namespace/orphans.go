package namespace

import (
	"maps"
	"slices"
	"strconv"

	"github.com/flatdfs/flatdfs/internal/ident"
)

// A draft that outlives its session is an orphan. See "Collection after a restore" for why some must.
// That goes for pins too, since a file without a name can be cloned.

// dropDraft frees a draft of the present ID range. An older one may be from before a restore, so
// it becomes an orphan, which no session owns, and waits for FreeOrphanedDrafts.
func (e editor) dropDraft(at slot) {
	if uint64(e.inodes.get(at).version) >= uint64(e.ids.meta.Epoch) {
		e.discard(at)
	} else {
		e.move(at, draftsSlot, draftPrefix(0)+strconv.FormatUint(uint64(at), 16))
	}
}

// orphanedDrafts returns the drafts that belong to no open session.
func (s *State) orphanedDrafts() (orphans []slot) {
	for at := range s.names.childrenAfter(draftsSlot, "") {
		if !s.HasSession(draftOwner(s.inodes.name(at))) {
			orphans = append(orphans, at)
		}
	}
	return orphans
}

// mayHaveBeenCommitted reports whether a draft is from before a restore, after which it may have become a file.
func (s *State) mayHaveBeenCommitted(draft slot) bool {
	born := uint64(s.inodes.get(draft).version)
	return born >= s.ids.meta.AccountedBelow &&
		slices.ContainsFunc(s.ids.ranges, func(e idRange) bool { return e.CutShort && born < e.End })
}

// FreeOrphanedDrafts frees each orphan whose disks have all reported marks that show no restore.
func (s *State) FreeOrphanedDrafts(reported func(ident.Disk) bool) {
	silent := func(id ident.Disk) bool { return !reported(id) }
	waits := func(at slot) bool {
		if s.inodes.get(at).kind() == Directory { // an unfinished clone, whose blocks may be anywhere
			return slices.ContainsFunc(slices.Collect(maps.Keys(s.disks)), silent)
		}
		for e := range s.extents.from(s.names.follow(at), 0) {
			if slices.ContainsFunc(s.sets[e.Set].Disks, silent) {
				return true
			}
		}
		return false
	}
	for _, at := range s.orphanedDrafts() {
		if !s.mayHaveBeenCommitted(at) && !waits(at) {
			editor{State: s}.discard(at)
		}
	}
}

// OrphanedDraftCopies counts the copies of the orphaned drafts' blocks.
func (s *State) OrphanedDraftCopies() (copies int64) {
	for _, at := range s.orphanedDrafts() {
		for e := range s.extents.from(s.names.follow(at), 0) {
			copies += int64(len(s.sets[e.Set].Disks))
		}
	}
	return copies
}

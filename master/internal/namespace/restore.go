package namespace

import (
	"slices"

	"github.com/flatdfs/flatdfs/internal/ident"
)

// Collection after a restore
//
// Normally a block is garbage if the log handed out its ID, no file names it, and no open grant
// covers it. After a restore that rule would lose data, in this order of events:
//
//  1. A backup is taken while a client holds a grant, or is staging a large file in a draft.
//  2. The client commits its file, and a second backup is taken.
//  3. The first backup is restored. In it the file does not exist, and the client's session soon
//     expires. The grant closes, the draft is dropped, and the file's blocks look like garbage.
//  4. The operator notices the mistake and restores the second backup, which names those blocks.
//
// So the ID range during which a restored backup was taken is marked as cut short. Blocks under
// grants that were open at its end, and drafts from before its end, are kept until a user runs
// `fsck --collect-unaccounted`. So are blocks whose IDs lie in no range at all.
//
// For the same reason, the trash and the scheduled snapshots of that time do not expire until then: a newer
// backup may have files that were put back from them.
//
// `flatdfs restore` records which range that is. If etcd was restored by other means, only the
// disks' marks reveal it, so a draft from an earlier range is not freed before its disks have reported.

// NoteRestore marks the range in which a restored backup was taken. It returns false if that was known already.
func (s *State) NoteRestore(epoch ident.Epoch) (restored bool) {
	return s.ids.cutShort(func(e idRange) bool { return e.First == uint64(epoch) })
}

// IsFromLostHistory reports whether a disk's mark is a number that this log never handed out,
// which shows that the log was restored from a backup.
func (s *State) IsFromLostHistory(mark uint64) bool { return mark != 0 && !s.ids.handedOut(mark) }

// HearMark takes the mark that a disk remembers (see idRange), and reports whether it is the first evidence
// of a restore. If so it begins a new ID range, whose new epoch makes chunkservers cancel their pending
// deletes.
func (s *State) HearMark(mark uint64) (restored bool) {
	if mark < s.ids.meta.AccountedBelow || !s.IsFromLostHistory(mark) {
		return false
	}
	// The mark does not tell when the backup was taken, so every range before it counts as cut short.
	before := func(e idRange) bool { return e.First <= mark && !e.CutShort }
	if mark < s.ids.meta.Next && !slices.ContainsFunc(s.ids.ranges, before) {
		return false
	}
	s.nextIDRange(mark, uint64(s.ids.meta.Epoch)*0x9e3779b97f4a7c15) // the epoch is random already
	return s.ids.cutShort(before)
}

func (h *idCounter) cutShort(applies func(idRange) bool) (changed bool) {
	for _, e := range h.ranges {
		if !e.CutShort && applies(e) {
			e.CutShort, changed = true, true
			h.changeRange(e)
		}
	}
	return changed
}

// CollectUnaccounted gives up the blocks that were kept after a restore: from now on, every block
// from before the present ID range is garbage unless a file names it.
func (s *State) CollectUnaccounted() {
	s.ids.meta.AccountedBelow, s.log.pending.metaChanged = uint64(s.ids.meta.Epoch), true
	for _, at := range s.orphanedDrafts() {
		editor{State: s}.discard(at)
	}
}

// doubtfulBefore returns the position below which nothing may expire, because of a restore.
func (h *idCounter) doubtfulBefore() (end position) {
	for _, e := range h.ranges {
		if e.CutShort && e.End > h.meta.AccountedBelow {
			end = max(end, position(e.End))
		}
	}
	return end
}

// doubtfulRanges returns the ID ranges that a restore cut short while a grant was open.
func (h *idCounter) doubtfulRanges() []idRange {
	certain := func(e idRange) bool { return !e.CutShort || e.OldestGrant == e.End }
	return slices.DeleteFunc(slices.Clone(h.ranges), certain)
}

// knowsOutcomeOf reports whether the log can tell what became of the block with this ID.
func (h *idCounter) knowsOutcomeOf(n uint64, doubts []idRange) bool {
	inDoubt := func(e idRange) bool { return e.OldestGrant <= n && n < e.End }
	return n < h.meta.AccountedBelow || h.handedOut(n) && !slices.ContainsFunc(doubts, inDoubt)
}

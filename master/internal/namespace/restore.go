package namespace

import (
	"slices"
	"strconv"
	"strings"

	"github.com/flatdfs/flatdfs/internal/ident"
)

// A restored log calls some blocks garbage that are not: a draft, or a block under
// an open grant, may have become a file after the backup was taken. A newer backup
// would bring that file back, so such blocks are kept until a user gives them up.
//
// That needs the era of the backup to be marked as cut short. `flatdfs restore` says
// which one it is. If etcd was restored by other means, only the disks can tell, so
// a draft from an earlier era is not freed before its disks have reported.

// NoteRestore marks the era in which a restored backup was taken, and reports whether that is news.
func (s *State) NoteRestore(epoch ident.Epoch) (restored bool) {
	return s.cutShort(func(e era) bool { return e.First == uint64(epoch) })
}

// IsFromLostHistory reports whether a disk's mark shows that this history was restored from an older one.
func (s *State) IsFromLostHistory(mark uint64) bool { return mark != 0 && !s.handedOut(mark) }

// HearMark takes the mark that a disk remembers, and reports whether it shows a restore for the first time.
// It then begins a new era, which makes chunkservers cancel the deletes that they have pending.
func (s *State) HearMark(mark uint64) (restored bool) {
	if mark < s.meta.Amnesty || !s.IsFromLostHistory(mark) {
		return false
	}
	// The mark does not tell where the two histories parted, so it may be in any era before it.
	before := func(e era) bool { return e.First <= mark && !e.CutShort }
	if mark < s.meta.Next && !slices.ContainsFunc(s.eras, before) {
		return false
	}
	s.nextEra(mark, uint64(s.meta.Epoch)*0x9e3779b97f4a7c15) // the epoch is random already
	return s.cutShort(before)
}

func (s *State) cutShort(applies func(era) bool) (changed bool) {
	for _, e := range s.eras {
		if !e.CutShort && applies(e) {
			e.CutShort, changed = true, true
			s.changeEra(e)
		}
	}
	return changed
}

// GrantAmnesty makes every block from before the present era that no file names dead.
func (s *State) GrantAmnesty() {
	s.meta.Amnesty, s.pending.counterMoved = uint64(s.meta.Epoch), true
	for _, at := range s.orphanedDrafts() {
		s.destroy(at)
	}
}

// dropDraft frees a draft of the present era. An older one becomes an orphan, which no session owns.
func (s *State) dropDraft(at slot) {
	if uint64(s.inodes.get(at).version) >= uint64(s.meta.Epoch) {
		s.destroy(at)
	} else {
		s.move(at, draftsSlot, draftPrefix(0)+strconv.FormatUint(uint64(at), 16))
	}
}

// orphanedDrafts returns those that belong to no open session.
func (s *State) orphanedDrafts() (orphans []slot) {
	for at := range s.childrenAfter(draftsSlot, "") {
		session, _, _ := strings.Cut(string(s.inodes.name(at)), "-")
		if id, _ := strconv.ParseUint(session, 16, 64); !s.HasSession(ident.Session(id)) {
			orphans = append(orphans, at)
		}
	}
	return orphans
}

// mayHaveBeenCommitted reports whether a draft is from before a restore, after which it may have become a file.
func (s *State) mayHaveBeenCommitted(draft slot) bool {
	born := uint64(s.inodes.get(draft).version)
	return born >= s.meta.Amnesty && slices.ContainsFunc(s.eras, func(e era) bool { return e.CutShort && born < e.End })
}

// FreeOrphanedDrafts frees those whose disks have all reported their marks, without showing a restore.
func (s *State) FreeOrphanedDrafts(reported func(ident.Disk) bool) {
	silent := func(id ident.Disk) bool { return !reported(id) }
	waits := func(at slot) bool {
		for e := range s.extentsFrom(at, 0) {
			if slices.ContainsFunc(s.sets[e.Set].Disks, silent) {
				return true
			}
		}
		return false
	}
	for _, at := range s.orphanedDrafts() {
		if !s.mayHaveBeenCommitted(at) && !waits(at) {
			s.destroy(at)
		}
	}
}

// KeptCopies counts the copies of the orphaned drafts' blocks.
func (s *State) KeptCopies() (copies int64) {
	for _, at := range s.orphanedDrafts() {
		for e := range s.extentsFrom(at, 0) {
			copies += int64(len(s.sets[e.Set].Disks))
		}
	}
	return copies
}

func (s *State) doubtfulEras() []era {
	return slices.DeleteFunc(slices.Clone(s.eras), func(e era) bool { return !e.CutShort || e.OldestGrant == e.End })
}

// accounts reports whether this history handed out a number, and knows all that became of it.
func (s *State) accounts(n uint64, doubts []era) bool {
	inDoubt := func(e era) bool { return e.OldestGrant <= n && n < e.End }
	return n < s.meta.Amnesty || s.handedOut(n) && !slices.ContainsFunc(doubts, inDoubt)
}

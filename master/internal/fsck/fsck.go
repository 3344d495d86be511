// Package fsck adds up what the disks say of their blocks into a report. It does no I/O and takes no lock.
package fsck

import (
	"cmp"
	"slices"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// These bound a report, and the memory it takes to make one.
const (
	maxFiles     = 10_000
	maxPathBytes = 2 << 20
	maxBlocks    = 1 << 20
)

// How badly off a block is. A file ranks as its worst block.
const (
	underReplicated = 1 + iota
	unavailable
	lost
)

var fileStates = [...]wire.FsckFile_State{
	underReplicated: wire.FsckFile_STATE_UNDER_REPLICATED,
	unavailable:     wire.FsckFile_STATE_UNAVAILABLE,
	lost:            wire.FsckFile_STATE_LOST,
}

// Answer is what one disk says of a set's blocks. The zero value is that of a disk that did not answer.
type Answer struct {
	answered         bool
	missing, damaged []ident.Block // sorted
}

// NewAnswer takes over the lists.
func NewAnswer(missing, damaged []ident.Block) Answer {
	slices.Sort(missing)
	slices.Sort(damaged)
	return Answer{true, missing, damaged}
}

func contains(sorted []ident.Block, block ident.Block) bool {
	_, found := slices.BinarySearch(sorted, block)
	return found
}

func (a Answer) has(block ident.Block) bool {
	return a.answered && !contains(a.missing, block) && !contains(a.damaged, block)
}

func (a Answer) silent() bool     { return !a.answered }
func (a Answer) incomplete() bool { return !a.answered || len(a.missing)+len(a.damaged) > 0 }

// Tally is one run of fsck.
type Tally struct {
	replicas int
	state    *namespace.State
	report   wire.FsckReport
	bad      map[ident.Block]int
	files    [lost + 1][]*wire.FsckFile // by rank
}

// New begins a run in a cluster that wants that many copies of each block.
func New(replicas int, state *namespace.State) *Tally {
	return &Tally{replicas: replicas, state: state, bad: map[ident.Block]int{}}
}

// Add counts the blocks of one set, given the answers of its members and of other disks
// that hold its blocks. It reports whether a member lacks a good copy, which repair can make up.
func (t *Tally) Add(blocks []ident.Block, members, holders []Answer) (needsRepair bool) {
	if len(members) >= t.replicas && !slices.ContainsFunc(members, Answer.incomplete) {
		return false
	}
	anySilent := slices.ContainsFunc(slices.Concat(members, holders), Answer.silent)
	for _, block := range blocks {
		if _, named := t.state.SetOf(block); !named { // its file was removed during the check
			continue
		}
		copies := 0
		for _, a := range members {
			switch {
			case a.has(block):
				copies++
			case a.silent():
			case contains(a.missing, block):
				t.report.MissingCopies, needsRepair = t.report.MissingCopies+1, true
			default:
				t.report.DamagedCopies, needsRepair = t.report.DamagedCopies+1, true
			}
		}
		switch {
		case copies >= t.replicas:
		case copies > 0 || slices.ContainsFunc(holders, func(a Answer) bool { return a.has(block) }):
			t.note(block, underReplicated, &t.report.UnderReplicatedBlocks)
		case anySilent:
			t.note(block, unavailable, &t.report.UnavailableBlocks)
		default:
			t.note(block, lost, &t.report.LostBlocks)
		}
	}
	return needsRepair
}

func (t *Tally) note(block ident.Block, rank int, count *int64) {
	// The limit grows with the rank, so that many blocks that only lack a copy cannot crowd out the few that are lost.
	if *count++; len(t.bad) < maxBlocks*rank {
		t.bad[block] = rank
	} else {
		t.report.MoreFiles = true
	}
}

// NameFiles searches one part of the namespace for the files of the bad blocks.
// After the last Add, call it with 0, 1, 2 and so on, until it returns false.
func (t *Tally) NameFiles(part int) (more bool) {
	rankOf := func(block ident.Block) int { return t.bad[block] }
	return len(t.bad) > 0 && t.state.FindFiles(part, rankOf, func(path string, rank int) {
		if len(t.files[rank]) <= maxFiles {
			t.files[rank] = append(t.files[rank], &wire.FsckFile{Path: []byte(path), State: fileStates[rank]})
		}
	})
}

// Report ends the run. If there are too many files to list, it keeps those that are worst off. It does
// not read the state.
func (t *Tally) Report() *wire.FsckReport {
	r, size := &t.report, 0
	for _, file := range slices.Concat(t.files[lost], t.files[unavailable], t.files[underReplicated]) {
		if size += len(file.Path); size > maxPathBytes || len(r.Files) == maxFiles {
			r.MoreFiles = true
			break
		}
		r.Files = append(r.Files, file)
	}
	slices.SortFunc(r.Files, func(a, b *wire.FsckFile) int {
		return cmp.Or(cmp.Compare(a.State, b.State), slices.Compare(a.Path, b.Path))
	})
	return r
}

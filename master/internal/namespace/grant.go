package namespace

import (
	"cmp"
	"slices"
	"sort"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
)

const (
	grantBlocks      = 1 << 16
	maxSessionGrants = 64
)

// Grant lets a session write blocks to some replica sets, each with its own run
// of IDs. While it is open those blocks may yet be committed, so none of them is collected.
type Grant struct {
	_struct bool `codec:",toarray"`
	First   ident.Block
	PerSet  uint32
	Sets    []ident.Set
}

func (g Grant) covers(id ident.Block) bool {
	return id >= g.First && id-g.First < ident.Block(g.PerSet)*ident.Block(len(g.Sets))
}

func (s *Session) mayCommit(ref ident.BlockRef) bool {
	return slices.ContainsFunc(s.grants, func(g Grant) bool {
		return g.covers(ref.Block) && g.Sets[(ref.Block-g.First)/ident.Block(g.PerSet)] == ref.Set
	})
}

// Granted reports whether a block is under one of a session's open grants.
func (s *State) Granted(id ident.Session, ref ident.BlockRef) bool {
	return s.sessions[id] != nil && s.sessions[id].mayCommit(ref)
}

// OpenGrant gives the session new block IDs for these sets.
func (c Change) OpenGrant(sets []ident.Set) (Outcome, error) {
	if len(c.session.grants) >= maxSessionGrants {
		return Outcome{}, fserr.New(fserr.ErrUnavailable, "the client already holds %d grants", maxSessionGrants)
	}
	c.ids.draw(-c.ids.meta.Next % wordBlocks) // skip to a multiple of wordBlocks; see live.go
	g := Grant{
		First:  ident.Block(c.ids.draw(grantBlocks)),
		PerSet: uint32(grantBlocks / len(sets) / wordBlocks * wordBlocks),
		Sets:   sets,
	}
	c.session.grants = append(c.session.grants, g)
	return Outcome{Grant: g.First}, nil
}

// CloseGrant closes one of the session's grants, if it is open.
func (c Change) CloseGrant(first ident.Block) {
	c.session.grants = slices.DeleteFunc(c.session.grants, func(g Grant) bool { return g.First == first })
}

// CloseGrantsBut closes all of the session's grants except those in held, and reports whether it closed any.
func (c Change) CloseGrantsBut(held []ident.Block) bool {
	before := len(c.session.grants)
	c.session.grants = slices.DeleteFunc(c.session.grants, func(g Grant) bool {
		return !slices.Contains(held, g.First)
	})
	return len(c.session.grants) < before
}

// Grant returns an open grant.
func (s *State) Grant(id ident.Session, first ident.Block) (Grant, bool) {
	if session := s.sessions[id]; session != nil {
		if i := slices.IndexFunc(session.grants, func(g Grant) bool { return g.First == first }); i >= 0 {
			return session.grants[i], true
		}
	}
	return Grant{}, false
}

func (s *State) openGrants() []Grant {
	var grants []Grant
	for _, session := range s.sessions {
		grants = append(grants, session.grants...)
	}
	slices.SortFunc(grants, func(a, b Grant) int { return cmp.Compare(a.First, b.First) })
	return grants
}

// Verdict is how Judge has classified a list of blocks.
type Verdict struct {
	// Dead blocks are garbage: this log handed out their IDs, no file names them, and no open grant could
	// still commit them. A dead block never becomes live again.
	Dead []ident.Block
	// Undecided blocks are under an open grant: not committed yet, or already removed again.
	Undecided []ident.Block
	// Unaccounted counts the blocks that may belong to files that a restore has lost; see restore.go.
	Unaccounted int64
	// Live counts the blocks that files name, by replica set.
	Live map[ident.Set]int64
}

// Judge classifies blocks that were found on a disk. Act on the verdict only once record Latest is durable.
func (s *State) Judge(blocks []ident.Block) Verdict {
	v, grants, doubts := Verdict{Live: map[ident.Set]int64{}}, s.openGrants(), s.ids.doubtfulRanges()
	for _, id := range blocks {
		if set, ok := s.extents.live.find(id); ok {
			v.Live[set]++
			continue
		}
		after := sort.Search(len(grants), func(i int) bool { return grants[i].First > id })
		switch {
		case after > 0 && grants[after-1].covers(id):
			v.Undecided = append(v.Undecided, id)
		case s.ids.knowsOutcomeOf(uint64(id), doubts):
			v.Dead = append(v.Dead, id)
		default:
			v.Unaccounted++
		}
	}
	return v
}

package namespace

import (
	"cmp"
	"slices"
	"sort"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
)

const (
	grantBlocks      = 16384
	maxSessionGrants = 64
)

// Grant lets a session write a range of block IDs to some replica sets. While it
// is open those blocks may yet be committed, so none of them is collected.
type Grant struct {
	_struct bool `codec:",toarray"`
	First   ident.Block
	Blocks  uint32
	Sets    []ident.Set
}

func (g Grant) covers(id ident.Block) bool {
	return id >= g.First && id-g.First < ident.Block(g.Blocks)
}

func (s *Session) mayCommit(ref ident.BlockRef) bool {
	return slices.ContainsFunc(s.grants, func(g Grant) bool { return g.covers(ref.Block) && slices.Contains(g.Sets, ref.Set) })
}

// OpenGrant gives the session new block IDs for these sets.
func (c Change) OpenGrant(sets []ident.Set) (Outcome, error) {
	if len(c.session.grants) >= maxSessionGrants {
		return Outcome{}, fserr.New(fserr.ErrUnavailable, "the client already holds %d grants", maxSessionGrants)
	}
	g := Grant{First: ident.Block(c.draw(grantBlocks)), Blocks: grantBlocks, Sets: sets}
	c.session.grants = append(c.session.grants, g)
	return Outcome{Grant: g.First}, nil
}

// CloseGrant closes one of the session's grants, if it is open.
func (c Change) CloseGrant(first ident.Block) {
	c.session.grants = slices.DeleteFunc(c.session.grants, func(g Grant) bool { return g.First == first })
}

// CloseGrantsBut closes the session's other grants, and reports whether it had any.
func (c Change) CloseGrantsBut(held []ident.Block) bool {
	before := len(c.session.grants)
	c.session.grants = slices.DeleteFunc(c.session.grants, func(g Grant) bool { return !slices.Contains(held, g.First) })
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

// Judge looks at blocks that were found on a disk. A block is dead if this
// history handed out its ID, no file names it, and no open grant could still
// commit it; it then stays dead. One with an unknown ID is only counted.
// The verdict may be acted on once Latest is durable.
func (s *State) Judge(blocks []ident.Block) (dead []ident.Block, unaccounted int) {
	grants := s.openGrants()
	for _, id := range blocks {
		if s.live.has(id) {
			continue
		}
		after := sort.Search(len(grants), func(i int) bool { return grants[i].First > id })
		switch {
		case after > 0 && grants[after-1].covers(id):
		case s.accounts(id):
			dead = append(dead, id)
		default:
			unaccounted++
		}
	}
	return dead, unaccounted
}

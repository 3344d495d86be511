package namespace

import (
	"slices"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
)

const (
	// One call reserves the free slots of reservedAtOnce pages. A session holds at most maxReservedPages.
	reservedAtOnce   = 8
	maxReservedPages = 32
)

// reservation is the slots of one page of inodes that only one session may use. Nothing else is
// created in that page until the session has used them all, or has ended.
type reservation struct {
	_struct bool `codec:",toarray"`
	// ID is shared by the pages of one call. The generation of their inodes follows from it.
	ID   ident.Version
	Page uint32
	Free [inodesPerPage / 64]uint64
}

func (r *reservation) has(id ident.Inode) bool {
	at := slot(id)
	return uint32(id>>32) == generationOf(uint64(r.ID)) && at/inodesPerPage == slot(r.Page) &&
		r.Free[at%inodesPerPage/64]&(1<<(at%64)) != 0
}

// ReserveInodes sets some inode numbers aside for the session. ReservedInodes lists them, given the outcome's Version.
func (c Change) ReserveInodes() (Outcome, error) {
	if len(c.session.reserved)+reservedAtOnce > maxReservedPages {
		return Outcome{}, fserr.New(syscall.EBUSY,
			"the session has too many reserved inode numbers that it has not used")
	}
	if err := c.checkRoom(1); err != nil {
		return Outcome{}, err
	}
	id := ident.Version(c.ids.draw(1))
	for range reservedAtOnce {
		r := reservation{ID: id, Page: uint32(c.inodes.freeSlot() / inodesPerPage)}
		for i := range slot(inodesPerPage) {
			if at := slot(r.Page)*inodesPerPage + i; at >= firstUserSlot && c.inodes.get(at).kind() == free {
				r.Free[i/64] |= 1 << (i % 64)
			}
		}
		c.inodes.reserve(r.Page, +1)
		c.session.reserved = append(c.session.reserved, r)
	}
	return Outcome{Version: id}, nil
}

// ReservedInodes returns those numbers of one reservation that have not been used.
func (s *State) ReservedInodes(id ident.Session, reservation ident.Version) (inodes []ident.Inode) {
	for _, r := range s.sessions[id].reserved {
		for i := range ident.Inode(inodesPerPage) {
			inode := ident.Inode(generationOf(uint64(r.ID)))<<32 | ident.Inode(r.Page)*inodesPerPage + i
			if r.ID == reservation && r.has(inode) {
				inodes = append(inodes, inode)
			}
		}
	}
	return inodes
}

// takeReserved uses up one of the session's numbers, and returns its page if that was the last there.
func (s *Session) takeReserved(id ident.Inode) (exhausted []reservation) {
	i := slices.IndexFunc(s.reserved, func(r reservation) bool { return r.has(id) })
	r := &s.reserved[i]
	if r.Free[slot(id)%inodesPerPage/64] &^= 1 << (id % 64); r.Free == [len(r.Free)]uint64{} {
		exhausted = []reservation{*r}
		s.reserved = slices.Delete(s.reserved, i, i+1)
	}
	return exhausted
}

// reserve keeps freeSlot out of a page, or with a sign of -1 lets it in again.
func (t *inodeTable) reserve(page uint32, sign int16) {
	for int(page) >= len(t.pages) {
		t.grow()
	}
	t.pages[page].reserved += sign
	t.list(int(page))
}

func (t *inodeTable) reserveAll(reserved []reservation, sign int16) {
	for _, r := range reserved {
		t.reserve(r.Page, sign)
	}
}

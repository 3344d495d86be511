package namespace

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

type pageKind byte

const (
	metaPage     pageKind = 'm'
	inodesPage   pageKind = 'i' // with the first inlineExtents of each file
	extentsPage  pageKind = 'x' // Number is a slot, Part counts extentsPerPage
	diskPage     pageKind = 'd'
	setPage      pageKind = 's'
	sessionPage  pageKind = 'c'
	idRangePage  pageKind = 'e'
	xattrPage    pageKind = 'a'
	snapshotPage pageKind = 'n'

	inlineExtents   = 64
	extentsPerPage  = 1024
	setsPerPage     = 256
	idRangesPerPage = 256
	xattrsPerPage   = 8

	// rowBytes is about what a row takes in etcd, without its name.
	rowBytes = 32
)

// PageKey names a page of the checkpoint. Every page has a bounded size.
type PageKey struct {
	Kind   pageKind
	Part   uint32
	Number uint64
}

// String returns the page's name in storage.
func (k PageKey) String() string {
	if k.Kind == extentsPage {
		return fmt.Sprintf("%c/%08x/%06x", k.Kind, k.Number, k.Part)
	}
	return fmt.Sprintf("%c/%08x", k.Kind, k.Number)
}

func inodePageKey(at slot) PageKey {
	return PageKey{Kind: inodesPage, Number: uint64(at / inodesPerPage)}
}

func extentPageKey(at slot, i layout.Index) PageKey {
	if i < inlineExtents {
		return inodePageKey(at)
	}
	return PageKey{Kind: extentsPage, Number: uint64(at), Part: uint32(i / extentsPerPage)}
}

// ApplyPage loads a page of the checkpoint. All pages come before any record.
func (s *State) ApplyPage(r *Record) { s.Apply(0, r) }

// Checkpointed tells a standby that the stored pages reflect all records up to seq.
func (s *State) Checkpointed(seq Seq) {
	maps.DeleteFunc(s.log.dirty, func(_ PageKey, changed Seq) bool { return changed <= seq })
}

// DirtyCount returns how many pages differ from their stored form.
func (s *State) DirtyCount() int { return len(s.log.dirty) }

// DirtyPages lists the pages that a checkpoint at Latest must write.
func (s *State) DirtyPages() []PageKey { return slices.Collect(maps.Keys(s.log.dirty)) }

// TakePage returns the contents of a page, or nil if it is now empty, and marks the page as clean. Call it
// only right after Cut, and do not store the page before the record that Cut returned: a stored page must
// never hold changes that the log lacks.
func (s *State) TakePage(key PageKey) *Record {
	delete(s.log.dirty, key)
	r := &Record{Format: s.format}
	switch key.Kind {
	case metaPage:
		s.rowWriter().addMeta(r)
	case inodesPage:
		r.Inodes = make([]inodeRow, 0, inodesPerPage)
		for at := range s.inodes.inPage(int(key.Number)) {
			s.rowWriter().addInode(r, at)
			r.Extents = s.extents.appendRows(r.Extents, at, 1, inlineExtents)
		}
	case extentsPage:
		first := layout.Index(key.Part) * extentsPerPage
		r.Extents = s.extents.appendRows(nil, slot(key.Number), max(first, inlineExtents), first+extentsPerPage)
	case diskPage:
		if d, ok := s.disks[ident.Disk(key.Number)]; ok {
			r.Disks = []Disk{d}
		}
	case setPage:
		for i := range ident.Set(setsPerPage) {
			if set, ok := s.sets[ident.Set(key.Number)*setsPerPage+i]; ok {
				r.Sets = append(r.Sets, set)
			}
		}
	case sessionPage:
		if session := s.sessions[ident.Session(key.Number)]; session != nil {
			s.rowWriter().addSession(r, session.ID)
			r.Outcomes = slices.SortedFunc(maps.Values(session.outcomes), func(a, b outcomeRow) int {
				return cmp.Compare(a.Sequence, b.Sequence)
			})
		}
	case xattrPage:
		for i := range xattrID(xattrsPerPage) {
			if id := xattrID(key.Number)*xattrsPerPage + i; s.xattrs.sets[id] != "" {
				r.More.Xattrs = append(r.More.Xattrs, xattrRow{ID: id, Set: []byte(s.xattrs.sets[id])})
			}
		}
	case snapshotPage:
		if found := s.snapshots.byID[snapshotID(key.Number)]; found != nil {
			r.More.Snapshots = []snapshotRow{found.snapshotRow}
		}
	case idRangePage:
		first := int(key.Number) * idRangesPerPage
		r.IDRanges = slices.Clone(s.ids.ranges[first:min(first+idRangesPerPage, len(s.ids.ranges))])
	}
	if r.Meta == nil && r.Rows() == 0 {
		return nil
	}
	return r
}

// Size estimates the bytes of a record's stored form.
func (r *Record) Size() int {
	size := rowBytes*r.Rows() + rowBytes/2*len(r.More.Kept) + 2*rowBytes*len(r.More.Snapshots)
	for i := range r.Inodes {
		size += len(r.Inodes[i].Name) + len(r.Inodes[i].Target)
	}
	for _, row := range r.More.Xattrs {
		size += len(row.Set)
	}
	for _, row := range r.More.Extras {
		size += rowBytes/4 + len(row.Digest)
	}
	return size
}

// Rows counts a record's rows.
func (r *Record) Rows() int {
	return len(r.Inodes) + len(r.Extents) + len(r.Disks) + len(r.Sets) +
		len(r.Sessions) + len(r.Outcomes) + len(r.IDRanges) + len(r.More.Xattrs) + len(r.More.Snapshots)
}

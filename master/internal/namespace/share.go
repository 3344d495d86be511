package namespace

import (
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Share names Count extents of one version of a file, whose blocks another file is to have as the same extents.
type Share struct {
	Inode   ident.Inode
	Version ident.Version
	First   layout.Index
	Count   int64
}

// sharedExtents returns those that are not holes, cut to the size of the contents that get them.
func (c Change) sharedExtents(s Share, to Contents) (extents []Extent, err error) {
	from, err := c.view.reading().byInode(s.Inode)
	source := c.in(from.in)
	switch n := source.inode(from.at); {
	case err != nil:
		return nil, err
	case n.kind() != File:
		return nil, errNotAFile
	case n.version != s.Version:
		return nil, fserr.ErrConflict
	case n.layout() != to.Layout || len(to.Extents) > 0 || to.Draft != 0 ||
		s.First < 0 || s.First >= maxExtents || s.Count < 0 || s.Count > wire.MaxSharedExtents:
		return nil, fserr.New(fserr.ErrInvalid, "the extents to share are too many, or do not fit the file")
	}
	end := min(s.First+layout.Index(s.Count), to.Layout.Count(to.Size))
	for e := range source.extentsFrom(from.at, s.First) {
		if e.Index >= end {
			break
		}
		e.Length = uint32(min(int64(e.Length), to.Size-to.Layout.Extent(e.Index).Offset))
		extents = append(extents, e)
	}
	return extents, nil
}

// movedExtents is sharedExtents for contents that get them from another index on. All must be of one length.
func (c Change) movedExtents(s Share, first layout.Index, to Contents) ([]Extent, error) {
	if to.Layout.Low != to.Layout.High || first < 0 || first > maxExtents-wire.MaxSharedExtents {
		return nil, fserr.New(fserr.ErrInvalid, "the extents to share cannot be moved there")
	}
	extents, err := c.sharedExtents(s, to)
	for i := range extents {
		extents[i].Index += first - s.First
	}
	return extents, err
}

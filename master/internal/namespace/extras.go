package namespace

import "slices"

// extras are the fields of an inode that are zero for most files, or for whole trees of them.
// They are kept apart from the inode, and cost memory only where they are not zero.
type extras struct {
	// ctimeOffset is the change time less the modification time, and atimeOffset the access time less
	// the change time. Both wrap around, so any times can be stored.
	ctimeOffset, atimeOffset Time
	xattrs                   xattrID
	digest                   Digest
}

// Times are those of an inode. The access time is that of its creation until it is set; reads do not move it.
type Times struct{ Access, Modify, Change Time }

// maxSparse is where a column's list takes about as much room as its array would.
const maxSparse = inodesPerPage / 4

// column holds one field for the inodes of a page: in a short list while few have it, and then in an array.
type column[T comparable] struct {
	sparse []cell[T]
	dense  *[inodesPerPage]T
}

type cell[T comparable] struct {
	value T
	index uint8
}

func (c *column[T]) get(at slot) (value T) {
	if c.dense != nil {
		return c.dense[at%inodesPerPage]
	}
	for _, cell := range c.sparse {
		if slot(cell.index) == at%inodesPerPage {
			return cell.value
		}
	}
	return value
}

func (c *column[T]) set(at slot, value T) {
	var zero T
	index := uint8(at % inodesPerPage)
	if c.dense != nil {
		c.dense[index] = value
		return
	}
	c.sparse = slices.DeleteFunc(c.sparse, func(cell cell[T]) bool { return cell.index == index })
	if value == zero {
		return
	}
	if c.sparse = append(c.sparse, cell[T]{value, index}); len(c.sparse) == maxSparse {
		c.dense = new([inodesPerPage]T)
		for _, cell := range c.sparse {
			c.dense[cell.index] = cell.value
		}
		c.sparse = nil
	}
}

type extraColumns struct {
	ctimeOffset, atimeOffset column[Time]
	xattrs                   column[xattrID]
	digest                   column[Digest]
}

func (t *inodeTable) extras(at slot) extras {
	if p := int(at / inodesPerPage); p < len(t.pages) && t.pages[p].extras != nil {
		c := t.pages[p].extras
		return extras{c.ctimeOffset.get(at), c.atimeOffset.get(at), c.xattrs.get(at), c.digest.get(at)}
	}
	return extras{}
}

func (t *inodeTable) setExtras(at slot, x extras) {
	if x == t.extras(at) {
		return
	}
	p := t.page(at)
	if p.extras == nil {
		p.extras = new(extraColumns)
	}
	p.extras.ctimeOffset.set(at, x.ctimeOffset)
	p.extras.atimeOffset.set(at, x.atimeOffset)
	p.extras.xattrs.set(at, x.xattrs)
	p.extras.digest.set(at, x.digest)
}

func (t *inodeTable) times(at slot) Times {
	x, mtime := t.extras(at), t.get(at).mtime
	return Times{Modify: mtime, Change: mtime + x.ctimeOffset, Access: mtime + x.ctimeOffset + x.atimeOffset}
}

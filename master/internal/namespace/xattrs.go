package namespace

import (
	"syscall"

	"github.com/flatdfs/flatdfs/internal/xattr"
)

// xattrID stands for one set of extended attributes. Zero is the empty one.
type xattrID uint32

// xattrTable stores each distinct set of extended attributes once, however many inodes have it.
type xattrTable struct {
	log  *changeLog
	sets map[xattrID]xattr.Set
	ids  map[xattr.Set]xattrID
	refs map[xattrID]uint32 // derived from the inodes
	last xattrID
}

// intern returns the ID of a set, which it stores if need be. The caller must then give it to an inode.
func (t *xattrTable) intern(set xattr.Set) xattrID {
	id := t.ids[set]
	if id != 0 || set == "" {
		return id
	}
	for id = t.last + 1; id == 0 || t.sets[id] != ""; {
		id++
	}
	t.change(xattrRow{ID: id, Set: []byte(set)})
	t.last = id
	return id
}

func (t *xattrTable) ref(id xattrID, sign int) {
	if id == 0 {
		return
	}
	if t.refs[id] += uint32(sign); t.refs[id] == 0 {
		delete(t.refs, id)
	}
}

// release is for the leader, which drops a set when the last inode has let go of it.
func (t *xattrTable) release(id xattrID) {
	if t.ref(id, -1); id != 0 && t.refs[id] == 0 {
		t.change(xattrRow{ID: id})
	}
}

func (t *xattrTable) change(row xattrRow) {
	t.put(row)
	t.log.pending.More.Xattrs = append(t.log.pending.More.Xattrs, row)
	t.log.pending.bulk += len(row.Set)
}

func (t *xattrTable) put(row xattrRow) {
	// While the log is replayed over newer pages, a set can have two IDs for a moment. buildIndex sorts that out.
	if old := t.sets[row.ID]; t.ids[old] == row.ID {
		delete(t.ids, old)
	}
	if set := xattr.Set(row.Set); set == "" {
		delete(t.sets, row.ID)
	} else {
		t.sets[row.ID], t.ids[set], t.last = set, row.ID, max(t.last, row.ID)
	}
	t.log.markDirty(PageKey{Kind: xattrPage, Number: uint64(row.ID / xattrsPerPage)})
}

func (t *xattrTable) buildIndex() {
	for id, set := range t.sets {
		t.ids[set] = id
	}
}

// SetXattr is a change to one extended attribute. A nil Value removes it.
type SetXattr struct {
	Path                    string
	NoFollow                bool
	Name                    string
	Value                   *string
	MustExist, MustNotExist bool
}

// SetXattr sets or removes one extended attribute.
func (c Change) SetXattr(x SetXattr) error {
	p, err := c.view.existing(c.view.At, x.Path, following(!x.NoFollow))
	if err != nil {
		return err
	}
	old := c.xattrs.sets[c.inodes.extras(p.at).xattrs]
	set, err := old.With(x.Name, x.Value)
	switch _, exists := old.Get(x.Name); {
	case exists && x.MustNotExist:
		return syscall.EEXIST
	case err != nil:
		return err
	case !exists && (x.MustExist || x.Value == nil):
		return syscall.ENODATA
	}
	c.setAttrs(p.at, Attrs{Xattrs: &set})
	return nil
}

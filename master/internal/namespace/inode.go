package namespace

import (
	"iter"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

// slot is an inode's position in the table. Slots are reused; an ident.Inode,
// which adds a generation, is not.
type slot uint32

const (
	noSlot slot = iota
	rootSlot
	removedSlot // parent of removed trees, until they are reaped
	draftsSlot  // parent of files that are not committed yet
	firstUserSlot
)

// Kind is what an inode is.
type Kind uint8

// The values are stored.
const (
	free Kind = iota
	File
	Directory
	Symlink
	draft
	// The rest is of format 2.
	hardLink // see links.go
	FIFO
	Socket
	CharDevice
	BlockDevice
	cloning // a file of a clone that does not have all its extents yet
)

// Mode is the low 12 bits of a POSIX mode.
type Mode uint16

// MaxMode has all bits of a Mode set.
const MaxMode Mode = 0o7777

const (
	kindShift       = 12
	defaultFileMode = 0o644
	defaultDirMode  = 0o755
	symlinkMode     = 0o777
)

// Owner is stored and returned, not enforced.
type Owner struct{ UID, GID uint32 }

// inode is 64 bytes and free of pointers, so the garbage collector skips it.
type inode struct {
	size       int64 // or the slot that a hard link or a trash points at, or the number of a device
	mtime      Time
	version    ident.Version
	first      ident.BlockRef // extent 0
	parent     slot
	generation uint32
	owner      Owner
	nameAt     uint32
	kindMode   uint16
	nameLength uint8
	exponents  uint8
}

func (n *inode) kind() Kind         { return Kind(n.kindMode >> kindShift) }
func (n *inode) mode() Mode         { return Mode(n.kindMode) & MaxMode }
func (n *inode) set(k Kind, m Mode) { n.kindMode = uint16(k)<<kindShift | uint16(m) }
func (n *inode) layout() layout.Layout {
	return layout.Layout{Low: n.exponents & 15, High: n.exponents >> 4}
}

func (n *inode) target() slot { return slot(n.size) }

func (n *inode) setLayout(l layout.Layout) { n.exponents = l.High<<4 | l.Low }

func (n *inode) id(at slot) ident.Inode { return ident.Inode(n.generation)<<32 | ident.Inode(at) }

const (
	// inodesPerPage keeps a page of the longest symbolic links within etcd's limit for a value.
	inodesPerPage = 128
	maxInodes     = 1<<31 - inodesPerPage // see ident.SnapshotBit
)

type inodePage struct {
	inodes    *[inodesPerPage]inode
	names     []byte // only ever appended to, so records may point into it
	nameBytes int32  // of names, those in use
	used      int16
	reserved  int16         // by how many sessions
	extras    *extraColumns // nil if no inode here has any
	listed    bool          // the page is in inodeTable.roomy
	// changedAt is the last record that changed an inode here, other than just the mtime of a directory.
	changedAt Seq
}

type inodeTable struct {
	pages []inodePage
	roomy []int // pages that may have a free slot
	used  int64
	// targets holds those of symbolic links.
	targets map[slot]string
	// volumes holds the directories that are volumes.
	volumes map[slot]volume
}

var freeInode inode

// get returns the inode in a slot. For an unused slot that may be the shared freeInode, so callers may only
// modify an inode that is in use.
func (t *inodeTable) get(at slot) *inode {
	if p := int(at / inodesPerPage); p < len(t.pages) && t.pages[p].inodes != nil {
		return &t.pages[p].inodes[at%inodesPerPage]
	}
	return &freeInode
}

func (t *inodeTable) page(at slot) *inodePage { return &t.pages[at/inodesPerPage] }

func (t *inodeTable) name(at slot) []byte {
	p := t.page(at)
	n := &p.inodes[at%inodesPerPage]
	end := n.nameAt + uint32(n.nameLength)
	return p.names[n.nameAt:end:end]
}

// put stores an inode, which may be free, and its name.
func (t *inodeTable) put(at slot, n inode, name []byte) {
	for int(at/inodesPerPage) >= len(t.pages) {
		t.grow()
	}
	p := t.page(at)
	if p.inodes == nil {
		p.inodes = new([inodesPerPage]inode)
	}
	old := &p.inodes[at%inodesPerPage]
	renamed := old.kind() != free && n.kind() != free
	if old.kind() != free {
		p.used, t.used = p.used-1, t.used-1
	}
	n.nameAt, n.nameLength = old.nameAt, old.nameLength
	if string(t.name(at)) != string(name) {
		p.nameBytes += int32(len(name)) - int32(old.nameLength)
		n.nameAt, n.nameLength = uint32(len(p.names)), uint8(len(name))
		p.names = append(p.names, name...)
	}
	*old = n
	if n.kind() != free {
		p.used, t.used = p.used+1, t.used+1
	} else {
		t.list(int(at / inodesPerPage))
	}
	switch spare := cap(p.names) - int(p.nameBytes); {
	case p.used == 0:
		p.inodes, p.names, p.extras = nil, nil, nil
	case len(p.names) > 2*int(p.nameBytes)+256, p.used == inodesPerPage && spare > int(p.nameBytes)/4+256:
		p.packNames(renamed)
	}
}

// packNames leaves room for more after a rename, or the next one in a full page would pack them again.
func (p *inodePage) packNames(renamed bool) {
	size := p.nameBytes
	if renamed {
		size += size / 4
	}
	names := make([]byte, 0, size)
	for i := range p.inodes {
		n := &p.inodes[i]
		name := p.names[n.nameAt:][:n.nameLength]
		n.nameAt, names = uint32(len(names)), append(names, name...)
	}
	p.names = names
}

func (t *inodeTable) grow() {
	t.pages = append(t.pages, inodePage{})
	t.list(len(t.pages) - 1)
}

func (t *inodeTable) list(page int) {
	if p := &t.pages[page]; !p.listed {
		p.listed, t.roomy = true, append(t.roomy, page)
	}
}

// freeSlot fills one page after another, so that a checkpoint has few to write.
func (t *inodeTable) freeSlot() slot {
	for {
		if len(t.roomy) == 0 {
			t.grow()
		}
		page := t.roomy[len(t.roomy)-1]
		p := &t.pages[page]
		for i := slot(0); i < inodesPerPage && p.used < inodesPerPage && p.reserved == 0; i++ {
			// If nothing was ever deleted from the page, its first free slot is number p.used, so start there.
			at := slot(page)*inodesPerPage + (slot(p.used)+i)%inodesPerPage
			if at >= firstUserSlot && t.get(at).kind() == free {
				return at
			}
		}
		p.listed, t.roomy = false, t.roomy[:len(t.roomy)-1]
	}
}

func (t *inodeTable) inPage(page int) iter.Seq2[slot, *inode] {
	return func(yield func(slot, *inode) bool) {
		for i := range slot(inodesPerPage) {
			at := slot(page)*inodesPerPage + i
			if n := t.get(at); n.kind() != free && !yield(at, n) {
				return
			}
		}
	}
}

func (t *inodeTable) all() iter.Seq2[slot, *inode] {
	return func(yield func(slot, *inode) bool) {
		for page := range t.pages {
			for at, n := range t.inPage(page) {
				if !yield(at, n) {
					return
				}
			}
		}
	}
}

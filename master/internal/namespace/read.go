package namespace

import (
	"iter"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/xattr"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

// Info describes an inode. Use its methods before the state changes again.
type Info struct {
	Name  []byte // by which it was found; empty for a root, and for one of several names when found by its number
	Inode ident.Inode
	Kind  Kind
	Mode  Mode
	Owner Owner
	Times
	Links       uint32
	Size        int64
	StoredBytes int64 // of a file: those that are in blocks
	Version     ident.Version
	Layout      layout.Layout
	Target      string
	Device      Device
	Xattrs      xattr.Set
	Digest      Digest
	IsVolume    bool
	// Settled is the record that must be durable before this Info may be sent to a client. For a file that
	// has not just been changed, that record is durable already.
	Settled Seq

	state *State
	in    tree
	at    slot
}

func (s *State) info(p place) Info {
	if !p.in.isLive() {
		return s.dotSnapshots().infoInSnapshots(p)
	}
	n := s.inodes.get(p.at)
	info := Info{
		Inode: n.id(p.at), Kind: n.kind(), Mode: n.mode(), Owner: n.owner, Times: s.inodes.times(p.at),
		Links: s.names.linkCount(p.at), Size: n.size, Version: n.version, Layout: n.layout(),
		Settled: p.changedAt, state: s, at: p.at,
	}
	x := s.inodes.extras(p.at)
	if info.Digest = x.digest; x.xattrs != 0 {
		info.Xattrs = s.xattrs.sets[x.xattrs]
	}
	if p.entry != noSlot {
		info.Name = s.inodes.name(p.entry)
	}
	switch info.Kind {
	case File:
		info.StoredBytes = s.extents.stored(p.at)
	case Directory:
		info.IsVolume = s.inodes.isVolume(p.at)
	case Symlink:
		info.Target = s.inodes.targets[p.at]
	default:
		info.Size, info.Device = 0, Device{uint32(n.size >> minorBits), uint32(n.size) & (1<<minorBits - 1)}
	}
	if info.Kind == Directory || s.names.isHidden(p.at) { // these change with rows in other pages
		info.Settled = s.Latest()
	}
	return info
}

// describe keeps the name of a tenant's root from it, since that is a part of the directory outside.
func (v View) describe(p place, err error) (Info, error) {
	if err != nil {
		return Info{}, err
	}
	if v.Root != "" {
		if root, _ := v.root(); p.at == root.at {
			p.entry = noSlot
		}
	}
	return v.state.info(p), nil
}

// Lookup describes what a path names.
func (v View) Lookup(path string, follow bool) (Info, error) {
	return v.describe(v.reading().existing(v.At, path, following(follow)))
}

// LookupInode describes an inode, wherever it has been moved.
func (v View) LookupInode(id ident.Inode) (Info, error) { return v.describe(v.reading().byInode(id)) }

// CheckCreate is for a path that does not exist. It returns the error that creating a file there would give, or nil.
func (v View) CheckCreate(path string, follow bool) error {
	link := keepLink
	if follow {
		link = followLink
	}
	p, err := v.resolve(v.At, path, link, true)
	if err == nil && p.slash {
		return syscall.EISDIR
	}
	return err
}

// Block returns the block of one of a file's extents, or 0.
func (i Info) Block(index layout.Index) ident.Block {
	if index < 0 {
		return 0
	}
	for e := range i.state.in(i.in).extentsFrom(i.at, index) {
		if e.Index == index {
			return e.Block
		}
		break
	}
	return 0
}

// FirstExtent returns extent 0 of a file. Its block is 0 if it is a hole.
func (i Info) FirstExtent() Extent { return Extent{BlockRef: i.state.in(i.in).inode(i.at).first} }

// Extents yields a file's extents from the one that holds offset on.
func (i Info) Extents(offset int64) iter.Seq[Extent] {
	return i.state.in(i.in).extentsFrom(i.at, i.Layout.At(offset).Index)
}

// Children yields the entries of a directory whose names sort after a name.
func (i Info) Children(after string) (iter.Seq[Info], error) {
	if i.Kind != Directory {
		return nil, syscall.ENOTDIR
	}
	if i.in.isIndex {
		return i.state.dotSnapshots().snapshotRoots(i.at, after), nil
	}
	return func(yield func(Info) bool) {
		in := i.state.in(i.in)
		for entry := range in.list(i.at, after).entries {
			if !yield(i.state.info(place{in: i.in, at: in.follow(entry), entry: entry, changedAt: i.Settled})) {
				return
			}
		}
	}, nil
}

// FindFiles searches one part of the inode table for the files that contain certain blocks. rank returns a
// positive number for a block of interest, and 0 for any other. found is called with the path of each such
// file, and the highest rank among its blocks. To search everything, call FindFiles with part 0, 1, 2 and so
// on, until it returns false.
func (s *State) FindFiles(part int, rank func(ident.Block) int, found func(path string, rank int)) (more bool) {
	const pages = 256
	for page := part * pages; page < (part+1)*pages; page++ {
		for at, n := range s.inodes.inPage(page) {
			worst := 0
			for e := range s.extents.from(at, 0) {
				worst = max(worst, rank(e.Block))
			}
			if worst == 0 || n.kind() != File {
				continue
			}
			if s.history.isKept(at) {
				if path, ok := s.dotSnapshots().pathOfKept(at); ok {
					found(path, worst)
				}
				continue
			}
			entries := []slot{at}
			if s.names.isHidden(at) {
				entries = s.names.links[at].rows
			}
			for _, entry := range entries {
				if s.names.within(entry, rootSlot) {
					found(s.names.path(entry, rootSlot), worst)
				} else if path, ok := s.trashes().pathInTrash(entry); ok { // marked, since another file may have it now
					found(path+" (in the trash)", worst)
				}
			}
		}
	}
	return (part+1)*pages < len(s.inodes.pages)
}

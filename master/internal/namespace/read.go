package namespace

import (
	"iter"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

// Info describes an inode. Use its methods before the state changes again.
type Info struct {
	Name    []byte
	Inode   ident.Inode
	Kind    Kind
	Mode    Mode
	Owner   Owner
	ModTime Time
	Size    int64
	Version ident.Version
	Layout  layout.Layout
	Target  string
	// Settled is the record that must be durable before this Info may be sent to a client. For a file that
	// has not just been changed, that record is durable already.
	Settled Seq

	state *State
}

func (s *State) info(p place) Info {
	n := s.inodes.get(p.at)
	info := Info{
		Name: s.inodes.name(p.at), Inode: n.id(p.at), Kind: n.kind(), Mode: n.mode(), Owner: n.owner,
		ModTime: n.mtime, Size: n.size, Version: n.version, Layout: n.layout(), Settled: p.changedAt, state: s,
	}
	switch info.Kind { //nolint:exhaustive // a file needs no more
	case Directory:
		info.Settled = s.Latest()
	case Symlink:
		info.Target = s.inodes.targets[p.at]
	}
	return info
}

// Lookup describes what a path names.
func (s *State) Lookup(path string, follow bool) (Info, error) {
	link := followBeforeSlash
	if follow {
		link = followLink
	}
	p, err := s.names.existing(path, link)
	if err != nil {
		return Info{}, err
	}
	return s.info(p), nil
}

// CheckCreate is for a path that does not exist. It returns the error that creating a file there would give, or nil.
func (s *State) CheckCreate(path string, follow bool) error {
	link := keepLink
	if follow {
		link = followLink
	}
	p, err := s.names.resolve(path, link, true)
	if err == nil && p.slash {
		return syscall.EISDIR
	}
	return err
}

// LookupInode describes an inode, wherever it has been moved.
func (s *State) LookupInode(id ident.Inode) (Info, error) {
	p, err := s.names.byInode(id)
	if err != nil {
		return Info{}, err
	}
	return s.info(p), nil
}

// Extents yields a file's extents from the one that holds offset on.
func (i Info) Extents(offset int64) iter.Seq[Extent] {
	return i.state.extents.from(slot(i.Inode), i.Layout.At(offset).Index)
}

// Children yields the entries of a directory whose names sort after a name.
func (i Info) Children(after string) (iter.Seq[Info], error) {
	if i.Kind != Directory {
		return nil, syscall.ENOTDIR
	}
	return func(yield func(Info) bool) {
		for at := range i.state.names.childrenAfter(slot(i.Inode), after) {
			if !yield(i.state.info(place{at: at, changedAt: i.Settled})) {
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
			if worst > 0 && n.kind() == File && s.names.within(at, rootSlot) {
				found(s.names.path(at), worst)
			}
		}
	}
	return (part+1)*pages < len(s.inodes.pages)
}

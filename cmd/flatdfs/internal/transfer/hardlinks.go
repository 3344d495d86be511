package transfer

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/flatdfs/flatdfs/client"
)

// Hard links
//
// The first name of a source file that is copied, or found up to date, becomes its anchor, and the later names are
// linked to that. If a name cannot be linked, as across volumes, it is copied and becomes another anchor.
//
// The target may also have links that the source has not. So a target file with several names is kept for only the
// first source file that matches it, and the others are copied anew. Such a file is never changed in place, since some
// of its names may lie outside the tree.

// maxAnchors bounds how many copies of one file a further name tries to link to.
const maxAnchors = 8

var errCannotLink = errors.New("the target cannot link these names")

// fileID is what all names of a file share. The zero value means no file, or one that is not known.
type fileID struct {
	device device
	inode  uint64
}

// identity is a file with the number of its names.
type identity struct {
	id    fileID
	links int
}

func remoteIdentity(info *client.Info) identity {
	if info == nil || info.IsDir() {
		return identity{}
	}
	return identity{fileID{inode: info.Inode()}, info.Links()}
}

// anchor is a true copy of a source file, to which its other names can be linked. The zero value is none.
type anchor struct {
	id        fileID
	path      string
	temporary string // for get, the path that the copy has until it is published
}

// linkTable holds a T for each file with several names, until all of them have been seen.
type linkTable[T any] struct {
	mu    sync.Mutex
	files map[fileID]*linkRecord[T]
}

type linkRecord[T any] struct {
	unseen int
	value  T
}

// see counts one name of a file, and returns the value that all its names share. It is nil if the file has no other.
func (t *linkTable[T]) see(file identity) *T {
	if file.links <= 1 {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.files == nil {
		t.files = map[fileID]*linkRecord[T]{}
	}
	record := t.files[file.id]
	if record == nil {
		record = &linkRecord[T]{unseen: file.links}
		t.files[file.id] = record
	}
	if record.unseen--; record.unseen == 0 {
		delete(t.files, file.id)
	}
	return &record.value
}

// copies are those of one source file. A name holds the lock while it is copied, so that the others wait for it.
type copies struct {
	sync.Mutex
	anchors []anchor
}

// fileName is one name of a source file, with the two ways to give it to the target.
type fileName struct {
	source, there identity
	target        string // as the user knows it
	// link links the name to an anchor, or fails with errCannotLink.
	link func(anchor) error
	// copy copies the file. It may instead keep an up-to-date one that is there, but only if claim returns true.
	copy func(claim func() bool) (anchor, error)
	// skip is called if the name is already a link to the right file.
	skip func()
}

// copyName copies or links a name, or leaves it as it is.
func (j *Job) copyName(n fileName) error {
	claimed := j.linkedTargets.see(n.there)
	claim := func() bool { return claimed == nil || claimed.CompareAndSwap(false, true) }
	file := j.linkedSources.see(n.source)
	if file == nil {
		_, err := n.copy(claim)
		return err
	}
	file.Lock()
	defer file.Unlock()
	isThere := func(a anchor) bool { return a.id != (fileID{}) && a.id == n.there.id }
	if slices.ContainsFunc(file.anchors, isThere) {
		n.skip()
		return nil
	}
	for _, a := range file.anchors {
		if err := n.link(a); !errors.Is(err, errCannotLink) {
			return err
		}
	}
	copied, err := n.copy(claim)
	if err != nil || copied == (anchor{}) {
		return err
	}
	if len(file.anchors) > 0 {
		j.lostAttributes.add(lostHardLink, n.target)
	}
	file.anchors = slices.Insert(file.anchors[:min(len(file.anchors), maxAnchors-1)], 0, copied)
	return nil
}

// hardLinks is what a job remembers of files with several names.
type hardLinks struct {
	linkedSources linkTable[copies]
	linkedTargets linkTable[atomic.Bool] // whether a source file has claimed it
}

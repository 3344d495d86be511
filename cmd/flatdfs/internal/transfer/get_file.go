package transfer

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"sync"
	"time"

	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/partial"
)

// startGet starts to copy an entry of a tree that is not a directory, unless the target's copy is up to date.
func (g *getter) startGet(ctx context.Context, entries *sync.WaitGroup, s stagedEntry, root *os.Root) {
	there, err := s.dir.lstat(root, s.name)
	if err != nil {
		g.recordResult(ctx, err)
		return
	}
	need := s.dir.plan.child(s.name).needs()
	sameContent := need != aCopy && g.contentLooksSame(root, s.source, there)
	plain := s.source.Links() == 1 && localIdentity(there).links <= 1 && !s.source.HasXattrs()
	if plain && sameContent && hasAttributes(s.source, there) && hasXattrs(s.dir.pathOf(s.name), nil) {
		g.skip(s.source)
		return
	}
	g.startFile(ctx, entries, s.source.Size(), func() error {
		return s.dir.use(func(root *os.Root) error {
			if there != nil && there.IsDir() {
				if err := g.clearLocalDir(ctx, s.dir, s.name); err != nil {
					return err
				}
			}
			if need == newAttributes && sameContent && g.resetAttributes(ctx, root, s) == nil {
				g.skip(s.source)
				return nil
			}
			return g.getName(ctx, root, s, there, sameContent, g.client.Lstat)
		})
	})
}

// resetAttributes gives a file whose bytes are known to be right the attributes of its source, in place.
func (g *getter) resetAttributes(ctx context.Context, root *os.Root, s stagedEntry) error {
	wanted, err := g.remoteXattrs(ctx, s.source)
	if err != nil {
		return err
	}
	f, err := root.Open(s.name)
	if err != nil {
		return err
	}
	defer f.Close()
	complete, err := replaceXattrs(f, wanted.without(capabilityXattr))
	if err != nil || !complete {
		return cmp.Or(err, errors.ErrUnsupported)
	}
	lost, err := setAttributes(f, s.source, wanted)
	g.lostAttributes.addAll(lost, s.dir.pathOf(s.name))
	return cmp.Or(err, root.Chtimes(s.name, time.Time{}, s.source.ModTime()), s.dir.fs.AddFile(f))
}

// getNamedFile copies one of several sources that is not a directory.
func (g *getter) getNamedFile(ctx context.Context, s stagedEntry) error {
	return s.dir.use(func(root *os.Root) error {
		if !g.Recursive || s.source.Links() == 1 {
			_, err := g.fetch(ctx, root, s, g.client.Stat)
			return err
		}
		there, err := s.dir.lstat(root, s.name)
		if err != nil {
			return err
		}
		return g.getName(ctx, root, s, there, false, g.client.Stat)
	})
}

// getName copies one name of a file. The argument there describes what has that name, or is nil.
func (g *getter) getName(
	ctx context.Context, root *os.Root, s stagedEntry, there fs.FileInfo, sameContent bool, stat statFunc,
) error {
	return g.copyName(fileName{
		source: remoteIdentity(s.source), there: localIdentity(there), target: s.dir.pathOf(s.name),
		skip: func() { g.skip(s.source) },
		link: func(a anchor) error { return g.getHardLink(root, s, a) },
		copy: func(claim func() bool) (anchor, error) {
			copied := anchor{path: s.dir.relativeOf(s.name)}
			if sameContent && g.attributesLookSame(ctx, root, s, there) && claim() {
				g.skip(s.source)
				copied.id = localIdentity(there).id
				return copied, nil
			}
			staged, err := g.fetch(ctx, root, s, stat)
			if err != nil || staged.source.Inode() != s.source.Inode() { // another file has taken the name
				return anchor{}, err
			}
			copied.id, copied.temporary = staged.id, s.dir.relativeOf(staged.temporary)
			return copied, nil
		},
	})
}

// fetch writes an entry under a temporary name, and queues it to be flushed and renamed.
func (g *getter) fetch(ctx context.Context, root *os.Root, s stagedEntry, stat statFunc) (_ stagedEntry, err error) {
	if g.skipForDryRun(Copy, s.dir.pathOf(s.name)) {
		return s, nil
	}
	if s, err = g.stage(ctx, root, s, stat); err == nil {
		g.staged <- s
	}
	return s, err
}

// getHardLink links a temporary name to an anchor, and queues it. The anchor was queued earlier, so its bytes are
// flushed before either of them is renamed.
func (g *getter) getHardLink(root *os.Root, s stagedEntry, a anchor) error {
	if g.skipForDryRun(Copy, s.dir.pathOf(s.name)) {
		return nil
	}
	if a.id == (fileID{}) {
		return errCannotLink
	}
	s.temporary, s.isHardLink = partial.Name(s.name), true
	// The anchor may be renamed at any moment, so its names are tried in the order in which it has them.
	link := func(from string) bool { return s.dir.top.Link(from, s.dir.relativeOf(s.temporary)) == nil }
	if linked := a.temporary != "" && link(a.temporary) || link(a.path); !linked {
		return errCannotLink
	}
	// If the anchor's rename failed, its final name still belongs to the old file.
	if linked, err := root.Lstat(s.temporary); err != nil || localIdentity(linked).id != a.id {
		_ = root.Remove(s.temporary)
		return errCannotLink
	}
	g.countHardLink(s.source, s.dir.pathOf(s.name))
	g.staged <- s
	return nil
}

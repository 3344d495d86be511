package s3gateway

import (
	"context"
	"errors"
	"strings"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// While directories turn out to have fewer entries than smallDirectory, the next aheadDirectories are fetched at once.
const smallDirectory, aheadDirectories = 64, 32

// walk visits the keys that have a prefix, in their byte order. That is not the order of names:
// the keys in a directory "a" begin with "a/", and so come after "a-b" and "a.b".
type walk struct {
	*Gateway
	ctx           context.Context //nolint:containedctx // the walk's lifetime
	folder        folder
	prefix, after string
	// skips is asked about each directory that has the prefix, as a key. It may end the walk.
	skips func(key string) (bool, error)
	visit func(key string, e *wire.Entry) error

	ahead map[ident.Inode]chan fetchedPage
}

type fetchedPage struct {
	entries []*wire.Entry
	more    bool
	err     error
}

// errEnough ends a walk.
var errEnough = errors.New("enough")

func isDir(e *wire.Entry) bool { return e.Kind == wire.Kind_KIND_DIRECTORY }

func (w *walk) run() error {
	base := w.prefix[:strings.LastIndexByte(w.prefix, '/')+1]
	if base != "" && checkKey(base) != nil {
		return nil
	}
	e, err := w.lookUp(w.ctx, w.folder, base)
	if err == nil {
		w.ahead = map[ident.Inode]chan fetchedPage{}
		_, err = w.directory(base, e)
	}
	if errors.Is(err, errEnough) {
		return nil
	}
	return err
}

func (w *walk) wants(key string) bool { return key > w.after && strings.HasPrefix(key, w.prefix) }

func (w *walk) fetch(dir ident.Inode, after string) (p fetchedPage) {
	if fetched := w.ahead[dir]; fetched != nil && after == "" {
		delete(w.ahead, dir)
		return <-fetched
	}
	p.entries, p.more, p.err = w.page(w.ctx, dir, after)
	return p
}

func (w *walk) fetchAhead(entries []*wire.Entry) {
	for _, e := range entries[:min(len(entries), aheadDirectories)] {
		if dir := ident.Inode(e.Inode); isDir(e) && w.ahead[dir] == nil {
			fetched := make(chan fetchedPage, 1)
			w.ahead[dir] = fetched
			go func() {
				entries, more, err := w.page(w.ctx, dir, "")
				fetched <- fetchedPage{entries, more, err}
			}()
		}
	}
}

// start returns the name after which a directory must be listed, and the entries before that which may still count.
func (w *walk) start(base string) (after string, earlier []*wire.Entry, _ error) {
	after, inside := strings.CutPrefix(max(w.prefix, w.after), base)
	if !inside {
		return "", nil, nil
	}
	name, _, hasSlash := strings.Cut(after, "/")
	if after = name; hasSlash {
		after += "/"
	}
	for end := 1; end <= min(len(name), wire.MaxNameLength); end++ {
		if end < len(name) && name[end] >= '/' || !isName(name[:end]) {
			continue
		}
		if e, err := w.lookUp(w.ctx, w.folder, base+name[:end]); err == nil {
			earlier = append(earlier, e)
		} else if !isAbsent(err) {
			return "", nil, err
		}
	}
	return after, earlier, nil
}

// directory takes one's key, which ends in a slash, and returns how many entries it has seen.
func (w *walk) directory(base string, dir *wire.Entry) (seen int, _ error) {
	after, entries, err := w.start(base)
	if err != nil {
		return 0, err
	}
	p := w.fetch(ident.Inode(dir.Inode), after)
	if p.err != nil {
		return 0, p.err
	}
	// One that was not put as a key is one while it is empty, so that it can be copied and deleted.
	isKey := len(dir.Digest) > 0 && string(dir.Digest) != wire.ImpliedDigest || after == "" && len(p.entries) == 0
	if base != "" && isKey && w.wants(base) {
		if err := w.visit(base, dir); err != nil {
			return 0, err
		}
	}
	// Each directory waits until the names that sort before its keys have passed. So the last comes first.
	var waiting []*wire.Entry
	flush := func(name string, rest []*wire.Entry) error {
		for len(waiting) > 0 && (name == "" || name > string(waiting[len(waiting)-1].Name)+"/") {
			next := waiting[len(waiting)-1]
			waiting = waiting[:len(waiting)-1]
			if err := w.enter(base+string(next.Name)+"/", next, rest); err != nil {
				return err
			}
		}
		return nil
	}
	for entries = append(entries, p.entries...); ; entries = p.entries {
		for i, e := range entries {
			key := base + string(e.Name)
			if err := flush(key[len(base):], entries[i:]); err != nil {
				return seen, err
			}
			switch seen++; {
			case key > w.prefix && !strings.HasPrefix(key, w.prefix):
				return seen, errEnough
			case isDir(e):
				waiting = append(waiting, e)
			case e.Kind == wire.Kind_KIND_FILE && w.wants(key):
				if err := w.visit(key, e); err != nil {
					return seen, err
				}
			}
		}
		if !p.more {
			return seen, flush("", nil)
		}
		if p = w.fetch(ident.Inode(dir.Inode), string(entries[len(entries)-1].Name)); p.err != nil {
			return seen, p.err
		}
	}
}

// enter takes the entries that follow the directory.
func (w *walk) enter(key string, dir *wire.Entry, rest []*wire.Entry) error {
	if !strings.HasPrefix(key, w.prefix) || key < w.after && !strings.HasPrefix(w.after, key) {
		return nil
	}
	if skip, err := w.skips(key); skip || err != nil {
		return err
	}
	seen, err := w.directory(key, dir)
	if err == nil && seen < smallDirectory {
		w.fetchAhead(rest)
	}
	return err
}

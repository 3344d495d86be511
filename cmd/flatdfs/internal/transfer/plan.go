package transfer

import (
	"context"
	"iter"
	"maps"
	"slices"
	"strings"

	"github.com/flatdfs/flatdfs/client"
)

// MirrorXattr marks the target of a mirror. No copy carries an attribute that starts so, or takes it off.
const MirrorXattr = "user.flatdfs.mirror"

func isOfMirror(name string) bool { return strings.HasPrefix(name, MirrorXattr) }

// need is what an entry of the target needs.
type need int

const (
	// aLook copies it unless it looks up to date.
	aLook need = iota
	newAttributes
	aCopy
)

// Plan limits the copy of a tree to the entries that have changed. Those that were removed or renamed must have been
// dealt with. The zero value has no change, and nil stands for a tree of which nothing is known.
type Plan struct {
	source  *client.Info // nil for a directory that is only on the way
	need    need
	isNew   bool // so all in it is copied, not only its entries here
	entries map[string]*Plan
}

// Add takes the changes in the order of a Diff. replaces says that the target has another file under that name.
func (p *Plan) Add(c client.Change, replaces bool) {
	names := strings.FieldsFunc(c.Path, func(r rune) bool { return r == '/' })
	for _, name := range names {
		if p.entries[name] == nil {
			if p.isNew && c.Kind == client.Added {
				return
			}
			if p.entries == nil {
				p.entries = map[string]*Plan{}
			}
			p.entries[name] = &Plan{isNew: p.isNew}
		}
		p = p.entries[name]
	}
	p.source, p.isNew = c.Info, c.Kind == client.Added
	switch {
	case replaces, c.NewContents, c.NewAttrs && (c.Info.Links() > 1 || !c.Info.Mode().IsRegular()):
		p.need = aCopy
	case c.NewAttrs:
		p.need = newAttributes
	}
}

// CoverAll has every entry looked at, beside what the changes so far need.
func (p *Plan) CoverAll() {
	p.isNew = true
	for _, entry := range p.entries {
		entry.CoverAll()
	}
}

func (p *Plan) coversAll() bool { return p == nil || p.isNew }

func (p *Plan) child(name string) *Plan {
	if p == nil {
		return nil
	}
	return p.entries[name]
}

func (p *Plan) needs() need {
	if p == nil {
		return aLook
	}
	return p.need
}

// planned yields the entries of a directory that are to be copied, in order.
func (j *Job) planned(ctx context.Context, dir *client.Info, p *Plan) iter.Seq2[*client.Info, error] {
	if p.coversAll() {
		return j.list(ctx, dir)
	}
	return func(yield func(*client.Info, error) bool) {
		for _, name := range slices.Sorted(maps.Keys(p.entries)) {
			entry, err := p.entries[name].source, error(nil)
			if entry == nil {
				entry, err = j.client.Lstat(ctx, joinRemote(dir.Path(), name))
			}
			if !yield(entry, err) || err != nil {
				return
			}
		}
	}
}

package flatlfs

import (
	"maps"
	"slices"
)

// table is the entry table in memory. It holds only what the log has made
// durable, so any of its pages may be written out at any time.
type table struct {
	pages    []*tablePage
	maxPages int
	dirty    map[int]struct{}

	// New entries fill one page after another, so that few pages get dirty.
	roomy   []int  // pages that may have unused entries
	isRoomy []bool // by page
	next    entryNo
	left    int // entries from next to the end of its page
}

func (t *table) get(no entryNo) entry { return t.pages[no/entriesPerPage][no%entriesPerPage] }

func (t *table) set(no entryNo, e entry) {
	page := int(no / entriesPerPage)
	for page >= len(t.pages) {
		t.grow()
	}
	t.pages[page][no%entriesPerPage] = e
	t.dirty[page] = struct{}{}
	if !e.used() {
		t.markRoomy(page)
	}
}

// add appends a page that is already on the device.
func (t *table) add(p *tablePage) {
	t.pages, t.isRoomy = append(t.pages, p), append(t.isRoomy, false)
	t.markRoomy(len(t.pages) - 1)
}

func (t *table) grow() {
	t.add(new(tablePage))
	t.dirty[len(t.pages)-1] = struct{}{}
}

func (t *table) markRoomy(page int) {
	if !t.isRoomy[page] {
		t.isRoomy[page], t.roomy = true, append(t.roomy, page)
	}
}

// rewind must be called at the start of each batch. Entries that claim hands out look unused until the batch
// is applied, so claim must not visit a page twice within a batch. That could happen if the current page is
// also back in roomy, in which case rewind abandons the current pass over it.
func (t *table) rewind() {
	if t.left > 0 && t.isRoomy[t.next/entriesPerPage] {
		t.left = 0
	}
}

// isFull reports whether claim would find nothing.
func (t *table) isFull() bool { return t.left == 0 && len(t.roomy) == 0 && len(t.pages) == t.maxPages }

// cut removes the pages from keep on, and returns them. It must not be called during a batch.
func (t *table) cut(keep int) (removed []*tablePage) {
	if t.left > 0 {
		t.markRoomy(int(t.next / entriesPerPage))
	}
	t.maxPages, t.left = keep, 0
	keep = min(keep, len(t.pages))
	removed = slices.Clone(t.pages[keep:])
	t.pages, t.isRoomy = slices.Delete(t.pages, keep, len(t.pages)), t.isRoomy[:keep]
	t.roomy = slices.DeleteFunc(t.roomy, func(page int) bool { return page >= keep })
	maps.DeleteFunc(t.dirty, func(page int, _ struct{}) bool { return page >= keep })
	return removed
}

// claim returns an unused entry.
func (t *table) claim() (entryNo, bool) {
	for {
		for t.left > 0 {
			no := t.next
			t.next, t.left = no+1, t.left-1
			if !t.get(no).used() {
				return no, true
			}
		}
		if len(t.roomy) == 0 {
			if len(t.pages) == t.maxPages {
				return 0, false
			}
			t.grow()
		}
		page := t.roomy[len(t.roomy)-1]
		t.roomy, t.isRoomy[page] = t.roomy[:len(t.roomy)-1], false
		t.next, t.left = entryNo(page)*entriesPerPage, entriesPerPage
	}
}

package flatlfs

import (
	"iter"
	"math"
)

// walk is a pass over the table. When the table shrinks, entries move to earlier pages. So a walk goes from
// the last page to the first, which misses none, and is told of those that it would meet again.
type walk struct {
	page int // the last one that it has read
	met  map[BlockID]struct{}
}

// Blocks yields every block that exists throughout the iteration, once, in no
// particular order. The caller may use the disk meanwhile.
func (d *Disk) Blocks() iter.Seq[BlockID] {
	return func(yield func(BlockID) bool) {
		for e := range d.entries() {
			if !yield(e.id()) {
				return
			}
		}
	}
}

func (d *Disk) entries() iter.Seq[entry] {
	return func(yield func(entry) bool) {
		w := &walk{page: math.MaxInt, met: map[BlockID]struct{}{}}
		d.mu.Lock()
		d.walks[w] = struct{}{}
		d.mu.Unlock()
		defer func() {
			d.mu.Lock()
			defer d.mu.Unlock()
			delete(d.walks, w)
		}()
		for page := new(tablePage); d.step(w, page); {
			for _, e := range page {
				if e.used() && !yield(e) {
					return
				}
			}
		}
	}
}

// step fills page with the next entries of a walk, and reports whether there were any.
func (d *Disk) step(w *walk, page *tablePage) bool {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if w.page = min(w.page, len(d.table.pages)) - 1; w.page < 0 {
		return false
	}
	*page = *d.table.pages[w.page]
	for i := 0; i < len(page) && len(w.met) > 0; i++ {
		if _, again := w.met[page[i].id()]; again && page[i].used() {
			delete(w.met, page[i].id())
			page[i] = entry{}
		}
	}
	return true
}

// noteMove needs the disk's exclusive lock.
func (w *walk) noteMove(id BlockID, fromPage, toPage int) {
	if toPage < w.page && w.page <= fromPage {
		w.met[id] = struct{}{}
	}
}

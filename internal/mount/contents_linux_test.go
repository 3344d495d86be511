package mount

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// committedFile applies commits as the protocol says, to a plain slice.
type committedFile []byte

func (f *committedFile) apply(t *testing.T, c *wire.Commit, pages []*page) {
	if c.Keep > int64(len(*f)) || c.Keep > c.Size {
		t.Fatalf("a commit of %d bytes keeps %d of %d", c.Size, c.Keep, len(*f))
	}
	l := layout.Layout{Low: uint8(c.Low), High: uint8(c.High)}
	*f = append((*f)[:c.Keep], make([]byte, c.Size-c.Keep)...)
	extents := func(first, end layout.Index) []byte {
		return (*f)[min(l.Extent(first).Offset, c.Size):min(l.Extent(end).Offset, c.Size)]
	}
	for _, h := range c.Holes {
		clear(extents(layout.Index(h.First), layout.Index(h.First+h.Count)))
	}
	for _, p := range pages {
		to := extents(p.Index, p.Index+1)
		if clear(to); len(p.Bytes()) == 0 || copy(to, p.Bytes()) < len(p.Bytes()) {
			t.Fatalf("extent %d cannot have %d bytes", p.Index, len(p.Bytes()))
		}
	}
}

// Seals are committed late, as in the queue, so that changes meet pages in every state.
func TestContentsAgreeWithAPlainSlice(t *testing.T) {
	seeds := uint64(60)
	if testing.Short() {
		seeds = 6
	}
	for seed := range seeds {
		r := rand.New(rand.NewPCG(seed, 0))
		span := []int64{20_000, 200_000, 2_500_000}[seed%3]
		var unsent int64
		c, blocks := &contents{layout: openLayout, loaded: true, unsent: &unsent}, oldBlocks{}
		var model []byte
		var cluster committedFile
		var queue []func()
		seal := func() {
			commit := new(wire.Commit)
			pages, want := c.seal(commit, 0, seed%2 == 0), slices.Clone(model)
			queue = append(queue, func() {
				if cluster.apply(t, commit, pages); !bytes.Equal(cluster, want) {
					t.Fatalf("seed %d: a commit leaves other bytes than the mount had", seed)
				}
				for _, p := range pages {
					id := ident.Block(len(blocks) + 1)
					blocks[id] = slices.Clone(p.Bytes())
					c.committed(p, metaclient.Location{BlockRef: ident.BlockRef{Block: id}})
				}
			})
		}
		resize := func(size int64) { model = append(model, make([]byte, max(size-int64(len(model)), 0))...)[:size] }
		for step := range 60 {
			offset, length := r.Int64N(span)*int64(r.IntN(3))/2, 1+r.Int64N(span/3)
			if r.IntN(2) == 0 {
				offset &^= layout.UnitSize - 1
			}
			needed := func(length int64) oldBlocks { // only those that the mount would fetch
				old := oldBlocks{}
				for _, i := range c.overwritten(offset, length) {
					old[c.blocks.Get(i).Block] = blocks[c.blocks.Get(i).Block]
				}
				return old
			}
			switch r.IntN(8) {
			case 0, 1, 2:
				data := bytes.Repeat([]byte{byte(step + 1)}, int(length))
				c.write(offset, data, needed(length))
				resize(max(int64(len(model)), offset+length))
				copy(model[offset:], data)
			case 3:
				c.truncate(offset)
				resize(offset)
			case 4:
				if length = min(length, c.size-offset); length > 0 {
					c.punch(offset, length, needed(length))
					clear(model[offset : offset+length])
					seal()
				}
			case 5:
				seal()
			default:
				if len(queue) > 0 {
					queue[0]()
					queue = queue[1:]
				}
			}
			checkContents(t, c, blocks, model)
		}
		seal()
		for _, commit := range queue {
			commit()
		}
		if unsent != 0 || len(c.pages) > 0 {
			t.Fatalf("seed %d: %d bytes in %d pages are left", seed, unsent, len(c.pages))
		}
	}
}

func checkContents(t *testing.T, c *contents, blocks oldBlocks, model []byte) {
	t.Helper()
	got, stored := make([]byte, c.size), int64(0)
	for i := range c.layout.Count(c.size) {
		data := blocks[c.blocks.Get(i).Block]
		if p := c.pages[i]; p != nil {
			data = p.Bytes()
		}
		stored += int64(copy(got[c.layout.Extent(i).Offset:], data[:c.held(i)]))
	}
	var sought int64
	for at, found := c.seek(0, false); found; at, found = c.seek(at, false) {
		start := at
		at, _ = c.seek(at, true)
		sought += at - start
	}
	if !bytes.Equal(got, model) || stored != c.stored || sought != stored {
		t.Fatalf("the contents differ from the model, or hold %d bytes, count %d and seek to %d",
			stored, c.stored, sought)
	}
}

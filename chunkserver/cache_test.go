package chunkserver

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/flatdfs/flatdfs/internal/ident"
)

func TestTheCacheIsBoundedAndKeepsWhatIsReadOften(t *testing.T) {
	const segments, hot = 8, ident.Block(1)
	contents := func(id ident.Block) []byte { return bytes.Repeat([]byte{byte(id)}, 1+int(id)*7919%maxCached) }
	c, r := newCache(segments*segmentSize), rand.New(rand.NewPCG(1, 2))
	c.put(hot, contents(hot), uint32(hot))
	first, _ := c.get(hot)
	for range 5000 {
		for _, id := range []ident.Block{ident.Block(r.IntN(1000)), hot} {
			switch data, sum := c.get(id); {
			case data == nil && id == hot:
				t.Fatal("the block that is read all the time was dropped")
			case data == nil:
				c.put(id, contents(id), uint32(id))
			case !bytes.Equal(data, contents(id)) || sum != uint32(id):
				t.Fatalf("block %d has changed", id)
			}
		}
	}
	if len(c.segments) != segments || len(c.index) > 400 || !bytes.Equal(first, contents(hot)) {
		t.Errorf("%d segments hold %d blocks, or bytes that were handed out have changed",
			len(c.segments), len(c.index))
	}
	off := newCache(-1)
	if off.put(hot, contents(hot), 0); len(off.index) > 0 {
		t.Error("a cache without room keeps a block")
	}
}

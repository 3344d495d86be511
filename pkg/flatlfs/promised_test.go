package flatlfs

import (
	"bytes"
	"compress/gzip"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

// The disks of whole clusters in promised/formats have too few blocks for their tables to overflow.
const (
	overflowFixtures = "../../promised/disks/overflow-%v.gz"
	overflowBlocks   = 50_000 // for two pairs
)

var newFixture = flag.Bool("promise.format", false, "store a fixture of the present format, unless there is one")

func overflowContent(id BlockID) []byte { return []byte("tiny")[:id%5] }

func storeOverflowFixture(t *testing.T, path string) {
	dev := newSimDevice(12 << 20)
	d := open(t, dev)
	var g opGroup
	for id := range BlockID(overflowBlocks) {
		d.WriteAsync(Block{ID: id, Data: overflowContent(id)}, g.add())
	}
	must(t, g.wait())
	var stored bytes.Buffer
	w := gzip.NewWriter(&stored)
	for _, page := range dev.flushed() { // with its last blocks only in the log
		if page == nil {
			page = new([pageSize]byte)
		}
		_, _ = w.Write(page[:])
	}
	must(t, errors.Join(w.Close(), os.WriteFile(path, stored.Bytes(), 0o644)))
}

func TestAStoredDiskWhoseTableOverflowsOpensWhole(t *testing.T) {
	t.Parallel()
	present := fmt.Sprintf(overflowFixtures, FormatVersion)
	if _, err := os.Stat(present); errors.Is(err, fs.ErrNotExist) && *newFixture {
		storeOverflowFixture(t, present)
	} else if err != nil {
		t.Fatalf("%v; run this test with -promise.format", err)
	}
	paths, _ := filepath.Glob(fmt.Sprintf(overflowFixtures, "*"))
	for _, path := range paths {
		stored, err := os.ReadFile(path)
		must(t, err)
		r, err := gzip.NewReader(bytes.NewReader(stored))
		must(t, err)
		stored, err = io.ReadAll(r)
		must(t, err)
		var img image
		for page := range slices.Chunk(stored, pageSize) {
			img = append(img, (*[pageSize]byte)(page))
		}
		d := open(t, simDeviceOf(img))
		if d.Stats().Blocks != overflowBlocks || len(overflowOf(d)) != 2 || d.Recovery() != (Recovery{}) {
			t.Fatalf("%s: %+v, %+v, %d pairs", path, d.Stats(), d.Recovery(), len(overflowOf(d)))
		}
		for id := range BlockID(overflowBlocks) {
			if data, err := d.Read(id); err != nil || !bytes.Equal(data, overflowContent(id)) {
				t.Fatalf("%s: block %d is %q, %v", path, id, data, err)
			}
		}
	}
}

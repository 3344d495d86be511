package client_test

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"
	"syscall"
	"testing"

	"github.com/flatdfs/flatdfs/internal/sparse"
)

func dataRanges(t *testing.T, f io.Seeker) (all []sparse.Range) {
	for offset := int64(0); ; {
		r, err := sparse.NextData(f, offset)
		if errors.Is(err, io.EOF) {
			return all
		}
		must(t, err)
		all, offset = append(all, r), r.End
	}
}

func TestSeekFindsDataAndHoles(t *testing.T) {
	const tib = int64(1) << 40
	e := single(t)
	w := get(e.Create(e.ctx, "/f"))(t)
	want := []sparse.Range{{Start: 0, End: 10}, {Start: 5 * mib, End: 7*mib + 1}, {Start: tib, End: tib + 3}}
	for _, r := range want {
		get(w.WriteAt(randomBytes(1, int(r.End-r.Start)), r.Start))(t)
	}
	must(t, w.Truncate(2*tib))
	if got := dataRanges(t, w); !slices.Equal(got, []sparse.Range{{End: 2 * tib}}) {
		t.Errorf("before the commit, the data is at %v", got)
	}
	must(t, w.Close())

	f := get(e.Open(e.ctx, "/f"))(t)
	if got := dataRanges(t, f); !slices.Equal(got, want) {
		t.Errorf("the data is at %v, want %v", got, want)
	}
	for _, c := range []struct{ from, data, hole int64 }{{9, 9, 10}, {10, 5 * mib, 10}, {6 * mib, 6 * mib, 7*mib + 1}} {
		data, hole := get(f.Seek(c.from, sparse.SeekData))(t), get(f.Seek(c.from, sparse.SeekHole))(t)
		if data != c.data || hole != c.hole || get(f.Seek(0, io.SeekCurrent))(t) != hole {
			t.Errorf("got data at %d and a hole at %d, want %+v", data, hole, c)
		}
	}
	for _, offset := range []int64{-1, 2 * tib} {
		_, err := f.Seek(offset, sparse.SeekHole)
		wantError(t, err, syscall.ENXIO)
	}
	must(t, f.Close())
	_, err := f.Seek(0, sparse.SeekData)
	wantError(t, err, fs.ErrClosed)

	appender := get(e.OpenFile(e.ctx, "/f", os.O_WRONLY|os.O_APPEND, 0))(t)
	defer appender.Abort()
	if at := get(appender.Seek(5*mib, sparse.SeekData))(t); at != 5*mib {
		t.Errorf("an appender skips the data up to %d", at)
	}
}

func TestAHoleZeroesAnEndThatIsUploadedMeanwhile(t *testing.T) {
	e := single(t)
	// The first four extents go into a draft, and the other eight are all that the file may keep in memory.
	// Zeroing the start of the hole thus uploads the extent at its end.
	data := randomBytes(1, 12*mib)
	f := get(e.Create(e.ctx, "/f"))(t)
	get(f.Write(data))(t)
	must(t, f.PunchHole(4*mib-10, 20))
	must(t, f.Close())
	clear(data[4*mib-10:][:20])
	e.wantFile("/f", data)
}

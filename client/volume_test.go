package client_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/flatdfs/flatdfs/client"
)

// concurrently calls do for 0 to n-1, many at a time.
func concurrently(t *testing.T, n int, do func(i int) error) {
	t.Helper()
	var workers sync.WaitGroup
	var next atomic.Int64
	errs := make([]error, min(n, 128))
	for w := range errs {
		workers.Go(func() {
			for i := int(next.Add(1)) - 1; i < n && errs[w] == nil; i = int(next.Add(1)) - 1 {
				errs[w] = do(i)
			}
		})
	}
	workers.Wait()
	must(t, errors.Join(errs...))
}

func (e *env) volume(name string) client.Volume { return *get(e.VolumeOf(e.ctx, name))(e.t) }

func (e *env) wantUsage(name string, bytes, entries int64) {
	e.t.Helper()
	if v := e.volume(name); v.UsedBytes != bytes || v.Entries != entries {
		e.t.Fatalf("got %+v, want %d bytes in %d entries", v, bytes, entries)
	}
}

func (e *env) names(dir string) (names []string) {
	for entry, err := range e.List(e.ctx, dir) {
		names = append(names, get(entry, err)(e.t).Name())
	}
	return names
}

func TestQuotasAreExactWithManyWriters(t *testing.T) {
	const fits, tries, size = 100, 300, 3000
	e := single(t)
	writers := []*client.Client{e.Client, e.dial(), e.dial(), e.dial()}
	for dir, quota := range map[string]client.VolumeOption{
		"/bytes": client.WithQuota(fits * size), "/files": client.WithMaxFiles(fits),
	} {
		must(t, e.CreateVolume(e.ctx, dir, quota))
		var written atomic.Int64
		concurrently(t, tries, func(i int) error {
			err := writers[i%len(writers)].WriteFile(e.ctx, fmt.Sprint(dir, "/", i), make([]byte, size))
			if err == nil {
				written.Add(1)
			} else if errors.Is(err, syscall.EDQUOT) {
				return nil
			}
			return err
		})
		if listed := len(e.names(dir)); written.Load() != fits || listed != fits {
			t.Fatalf("%s: %d writes succeeded and %d files exist, want %d", dir, written.Load(), listed, fits)
		}
		e.wantUsage(dir, fits*size, fits)
	}

	e.restart()
	if bytes, files := e.volume("/bytes"), e.volume("/files"); bytes.FreeBytes != 0 || bytes.FreeFiles != -1 ||
		files.FreeFiles != 0 || files.FreeBytes != -1 {
		t.Fatalf("wrong room in %+v or %+v", bytes, files)
	}
	wantError(t, e.WriteFile(e.ctx, "/bytes/more", []byte{1}), syscall.EDQUOT)
	wantError(t, e.WriteFile(e.ctx, "/files/more", nil), syscall.EDQUOT)
}

func TestAQuotaIsExactWithManyAppenders(t *testing.T) {
	const fits, size = 20, 1000
	e := single(t)
	must(t, e.CreateVolume(e.ctx, "/v", client.WithQuota(fits*size)))
	var refused atomic.Int64
	concurrently(t, 2*fits, func(i int) error {
		f, err := e.OpenFile(e.ctx, fmt.Sprint("/v/", i%4), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
		if err != nil {
			return err
		}
		_, err = f.Write(make([]byte, size))
		if err = errors.Join(err, f.Close()); errors.Is(err, syscall.EDQUOT) {
			refused.Add(1)
			return nil
		}
		return err
	})
	if v := e.volume("/v"); v.UsedBytes != fits*size || refused.Load() != fits {
		t.Fatalf("%d appends were refused, leaving %+v", refused.Load(), v)
	}
}

func TestAVolumeOverItsQuotasRefusesOnlyGrowth(t *testing.T) {
	e := single(t)
	must(t, e.WriteFile(e.ctx, "/v/large", make([]byte, 3*mib)))
	for _, name := range []string{"/v/a", "/v/b", "/v/tree/c"} {
		must(t, e.WriteFile(e.ctx, name, make([]byte, 100)))
	}
	must(t, e.CreateVolume(e.ctx, "/v", client.WithQuota(1), client.WithMaxFiles(1)))
	for what, err := range map[string]error{
		"grow":    e.WriteFile(e.ctx, "/v/a", make([]byte, 101)),
		"create":  e.WriteFile(e.ctx, "/v/new", nil),
		"mkdir":   e.Mkdir(e.ctx, "/v/new", 0o755),
		"symlink": e.Symlink(e.ctx, "a", "/v/new"),
		"link":    e.Link(e.ctx, "/v/a", "/v/new"),
		"mknod":   e.Mknod(e.ctx, "/v/new", fs.ModeNamedPipe, 0, 0),
		"clone":   e.Clone(e.ctx, "/v/large", "/v/a"),
	} {
		if !errors.Is(err, syscall.EDQUOT) {
			t.Errorf("%s: got %v, want EDQUOT", what, err)
		}
	}
	e.wantUsage("/v", 3*mib+300, 5)

	must(t, e.WriteFile(e.ctx, "/v/a", make([]byte, 100)))
	must(t, e.Truncate(e.ctx, "/v/a", 1<<30))
	must(t, e.Truncate(e.ctx, "/v/large", 2*mib+1))
	e.wantUsage("/v", 2*mib+301, 5)
	f := get(e.OpenFile(e.ctx, "/v/large", os.O_WRONLY, 0))(t)
	must(t, errors.Join(f.PunchHole(mib-5, mib+5), f.Close()))
	e.wantUsage("/v", mib+301, 5)
	must(t, e.Rename(e.ctx, "/v/a", "/v/tree/a"))
	must(t, e.Truncate(e.ctx, "/v/large", 0))
	must(t, e.Remove(e.ctx, "/v/b"))
	must(t, e.RemoveAll(e.ctx, "/v/tree"))
	e.wantUsage("/v", 0, 1)
}

func TestALargeWriteOverTheQuotaIsRefusedEarly(t *testing.T) {
	const quota, inFlight = 4 * mib, 28 * mib
	e := single(t)
	must(t, e.CreateVolume(e.ctx, "/v", client.WithQuota(quota)))
	must(t, e.WriteFile(e.ctx, "/v/old", []byte("old")))
	must(t, e.Link(e.ctx, "/v/old", "/v/link"))
	chunk := make([]byte, mib)
	for _, c := range []struct {
		name string
		flag int
	}{
		{"/v/missing/new", os.O_CREATE}, {"/v/old", os.O_TRUNC}, {"/v/link", 0}, {"/v/old", os.O_APPEND},
	} {
		f := get(e.OpenFile(e.ctx, c.name, os.O_WRONLY|c.flag, 0o644))(t)
		var err error
		for written := 0; err == nil && written <= quota+inFlight; written += len(chunk) {
			_, err = f.Write(chunk)
		}
		wantError(t, err, syscall.EDQUOT)
		wantError(t, f.Close(), syscall.EDQUOT)
		e.wantUsage("/v", 3, 2)
	}
}

func TestALargeFileThatFillsTheQuotaCanBeRewritten(t *testing.T) {
	const size = 14 * mib
	e := single(t)
	must(t, e.CreateVolume(e.ctx, "/v", client.WithQuota(size)))
	data := make([]byte, size+1)
	must(t, e.WriteFile(e.ctx, "/v/f", data[:size]))
	must(t, e.WriteFile(e.ctx, "/v/f", data[:size]))
	must(t, e.WriteFile(e.ctx, "/v/f", data[:size], client.Unlinking()))
	wantError(t, e.WriteFile(e.ctx, "/v/f", data), syscall.EDQUOT)
	e.wantUsage("/v", size, 1)
}

func TestALargeWriteThatReplacesASymlinkCountsWhereTheLinkIs(t *testing.T) {
	e := single(t)
	must(t, e.CreateVolume(e.ctx, "/small", client.WithQuota(1)))
	must(t, e.Symlink(e.ctx, "/small/f", "/link"))
	must(t, e.WriteFile(e.ctx, "/link", make([]byte, 14*mib), client.Unlinking()))
	e.wantUsage("/small", 0, 0)
}

func TestVolumesPagesThroughMany(t *testing.T) {
	e := single(t)
	want := []string{"/"}
	for i := range 2100 {
		want = append(want, fmt.Sprintf("/v/%04d", i))
	}
	concurrently(t, len(want)-1, func(i int) error {
		return e.CreateVolume(e.ctx, want[i+1], client.WithQuota(int64(i+1)))
	})
	var got []string
	for i, v := range get(e.Volumes(e.ctx))(t) {
		if got = append(got, v.Path); v.QuotaBytes != int64(i) {
			t.Fatalf("volume %d is %+v", i, v)
		}
	}
	if !slices.Equal(got, want) {
		t.Fatalf("got %d volumes, want %d, or their paths differ", len(got), len(want))
	}
}

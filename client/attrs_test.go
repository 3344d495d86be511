package client_test

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/flatdfs/flatdfs/client"
)

func TestXattrsHaveLimits(t *testing.T) {
	e := single(t)
	must(t, e.WriteFile(e.ctx, "/f", nil))
	// The lengths of these names and values take 9 bytes, and the names 256.
	longest := strings.Repeat("n", 255)
	full := map[string][]byte{longest: randomBytes(1, 64*kib), "b": randomBytes(2, 32*kib-256-9)}
	for attr, value := range full {
		must(t, e.Setxattr(e.ctx, "/f", attr, value, 0))
	}
	must(t, e.WriteFile(e.ctx, "/g", nil, client.WithXattrs(full)))

	over := client.WithXattrs(map[string][]byte{"a": make([]byte, 48*kib), "b": make([]byte, 48*kib)})
	for what, c := range map[string]struct{ got, want error }{
		"no name":           {e.Setxattr(e.ctx, "/", "", nil, 0), fs.ErrInvalid},
		"a long name":       {e.Setxattr(e.ctx, "/", longest+"n", nil, 0), fs.ErrInvalid},
		"a NUL":             {e.Setxattr(e.ctx, "/", "a\x00", nil, 0), fs.ErrInvalid},
		"a long value":      {e.Setxattr(e.ctx, "/", "a", make([]byte, 64*kib+1), 0), syscall.E2BIG},
		"a byte more":       {e.Setxattr(e.ctx, "/f", "b", make([]byte, len(full["b"])+1), 0), syscall.E2BIG},
		"one more":          {e.Setxattr(e.ctx, "/f", "c", nil, 0), syscall.E2BIG},
		"too many at once":  {e.SetAttrs(e.ctx, "/f", over), syscall.E2BIG},
		"too many to write": {e.WriteFile(e.ctx, "/f", nil, over), syscall.E2BIG},
	} {
		if !errors.Is(c.got, c.want) {
			t.Errorf("%s: got %v, want %v", what, c.got, c.want)
		}
	}
	e.restart()
	must(t, e.SetAttrs(e.ctx, "/f", client.WithXattrs(nil))) // which must not take them from the other file
	for name, want := range map[string]map[string][]byte{"/": nil, "/f": nil, "/g": full} {
		if got := get(e.Xattrs(e.ctx, name))(t); !maps.EqualFunc(got, want, bytes.Equal) {
			t.Errorf("%s has %d attributes, want %d, or their values differ", name, len(got), len(want))
		}
	}
}

func TestManyFilesGetTheLargestXattrsAtOnce(t *testing.T) {
	e := single(t)
	concurrently(t, 64, func(i int) error {
		name, value := "/"+strings.Repeat("f", i+1), randomBytes(uint64(i), 64*kib)
		if err := e.WriteFile(e.ctx, name, nil, client.WithXattrs(map[string][]byte{"a": value})); err != nil {
			return err
		}
		got, err := e.Getxattr(e.ctx, name, "a")
		if err == nil && !bytes.Equal(got, value) {
			err = errors.New(name + " has another value")
		}
		return err
	})
}

func TestUnlinkingGivesTheNameToANewFile(t *testing.T) {
	e := single(t)
	attrs := client.WithXattrs(map[string][]byte{"user.a": nil})
	must(t, e.WriteFile(e.ctx, "/old", []byte("old"), client.WithMode(0o600), attrs))
	old := get(e.Stat(e.ctx, "/old"))(t)
	must(t, e.Link(e.ctx, "/old", "/link"))
	must(t, e.Symlink(e.ctx, "old", "/symlink"))
	must(t, e.Mknod(e.ctx, "/fifo", fs.ModeNamedPipe, 0, 0))
	for _, name := range []string{"/link", "/symlink", "/fifo", "/absent"} {
		f := get(e.Create(e.ctx, name, client.Unlinking()))(t)
		get(f.WriteString("ne"))(t)
		must(t, f.Sync())
		get(f.WriteString("w"))(t)
		must(t, f.Sync())
		open := get(f.Stat())(t).(*client.Info)
		must(t, f.Close())
		e.wantFile(name, []byte("new"))
		for _, info := range []*client.Info{get(e.Lstat(e.ctx, name))(t), open} {
			if info.Mode() != 0o644 || info.Links() != 1 || info.HasXattrs() || info.Inode() == old.Inode() {
				t.Errorf("%v, with %d links, has kept something of what it replaced", info, info.Links())
			}
		}
	}
	e.wantFile("/old", []byte("old"))

	must(t, e.Mkdir(e.ctx, "/dir", 0o755))
	wantError(t, e.WriteFile(e.ctx, "/dir", nil, client.Unlinking()), syscall.EISDIR)
	wantError(t, e.WriteFile(e.ctx, "/old", nil, client.Unlinking(), client.IfAbsent()), fs.ErrExist)
	ifOld := client.IfVersion(old.Version())
	wantError(t, e.WriteFile(e.ctx, "/link", nil, client.Unlinking(), ifOld), client.ErrConflict)
	must(t, e.WriteFile(e.ctx, "/old", nil, client.Unlinking(), ifOld))
	_, err := e.OpenFile(e.ctx, "/old", os.O_RDWR, 0, client.Unlinking())
	wantError(t, err, fs.ErrInvalid)
}

func TestAnOpenFileDescribesWhatItCommitted(t *testing.T) {
	e := single(t)
	f := get(e.Create(e.ctx, "/f", client.WithXattrs(map[string][]byte{"user.a": nil})))(t)
	defer f.Abort()
	wantStored := func(stored int64) {
		t.Helper()
		must(t, f.Sync())
		for _, info := range []*client.Info{get(e.Stat(e.ctx, "/f"))(t), get(f.Stat())(t).(*client.Info)} {
			if info.StoredBytes() != stored || !info.HasXattrs() {
				t.Fatalf("%d bytes are stored, want %d; xattrs: %t", info.StoredBytes(), stored, info.HasXattrs())
			}
		}
	}
	get(f.Write(make([]byte, 3*mib)))(t)
	wantStored(3 * mib)
	must(t, f.PunchHole(mib, mib))
	wantStored(2 * mib)
	must(t, f.Truncate(10))
	wantStored(10)
}

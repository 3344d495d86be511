package rpc_test

import (
	"testing"

	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// way leads to a directory: from the inode at, or else from the root, along a prefix.
type way struct {
	at     uint64
	prefix string
}

// requests returns every call that takes a path, for each of its paths, aimed at "file" or "new" in the directory.
func (d way) requests(c *caller) []*wire.Request {
	file, fresh := []byte(d.prefix+"file"), []byte(d.prefix+"new")
	ownFile, ownFresh := []byte("/own/file"), []byte("/own/new")
	return []*wire.Request{
		requestAt(d.at, 0, &wire.Lookup{Path: file, WithExtents: true, WithXattrs: true, WithVolume: true}),
		requestAt(d.at, 0, &wire.Commit{Path: file, Low: low, High: high}),
		requestAt(d.at, 0, &wire.Commit{Path: fresh, Low: low, High: high}),
		requestAt(d.at, 0, &wire.Mkdir{Path: fresh, Parents: true}),
		requestAt(d.at, 0, &wire.Symlink{Path: fresh, Target: []byte("x")}),
		requestAt(d.at, 0, &wire.Mknod{Path: fresh, Kind: wire.Kind_KIND_FIFO}),
		requestAt(d.at, 0, &wire.Remove{Path: file, Recursive: true}),
		requestAt(d.at, 0, &wire.SetAttr{Path: file, Attrs: &wire.Attrs{Mode: new(uint32(0o600))}}),
		requestAt(d.at, 0, &wire.SetXattr{Path: file, Name: []byte("user.a"), Value: []byte("b")}),
		requestAt(d.at, 0, &wire.Pin{Path: file, Draft: c.newDraft()}),
		requestAt(d.at, 0, &wire.Rename{From: file, To: ownFresh}),
		requestAt(0, d.at, &wire.Rename{From: ownFile, To: fresh}),
		requestAt(0, d.at, &wire.Rename{From: ownFile, To: file, Exchange: true}),
		requestAt(d.at, 0, &wire.Link{From: file, To: ownFresh}),
		requestAt(0, d.at, &wire.Link{From: ownFile, To: fresh}),
		requestAt(d.at, 0, &wire.Clone{From: file, To: ownFresh, Draft: c.newDraft()}),
		requestAt(0, d.at, &wire.Clone{From: ownFile, To: fresh, Draft: c.newDraft()}),
		requestAt(d.at, 0, &wire.Lookup{Path: fresh, ToCreate: true}),
	}
}

func checkPaths(t *testing.T, w *walled) {
	inode := func(name string) uint64 { return w.entry(t, name).Inode }
	own := inode("/teams/a/own")
	for _, c := range []struct{ out, in way }{
		{way{0, "/teams/b/"}, way{0, "/own/"}},
		{way{0, "../b/"}, way{0, "../own/"}},
		{way{0, "/own/../../b/"}, way{0, "/own/../../own/"}},
		{way{0, "/absolute-out/"}, way{0, "/absolute-in/"}},
		{way{0, "/relative-out/"}, way{0, "/relative-in/"}},
		{way{inode("/teams/b"), ""}, way{own, ""}},
		{way{inode("/teams"), "b/"}, way{inode("/teams/a"), "own/"}},
		{way{inode("/"), "teams/b/"}, way{inode("/"), "/own/"}},
		{way{own, "../../b/"}, way{own, "../../own/"}},
	} {
		w.freshFile(t)
		for _, r := range c.out.requests(w.tenant) {
			w.tenant.refused(t, r, notExist, wire.Code_CODE_NOT_DIRECTORY)
		}
		for _, r := range c.in.requests(w.tenant) {
			w.freshFile(t)
			w.tenant.ok(t, r)
		}
	}
}

func checkBuckets(t *testing.T, w *walled) {
	in := func(bucket, key string) *wire.Request {
		r := request(&wire.Lookup{Path: []byte(key)})
		r.Bucket = []byte(bucket)
		return r
	}
	w.freshFile(t)
	w.tenant.ok(t, in("/own", "file"))
	for _, r := range []*wire.Request{
		in("/teams/b", "file"), in("../b", "file"), in("/absolute-out", "file"), in("/", "../b/file"),
		in("/", "relative-out/file"),
	} {
		w.tenant.refused(t, r, notExist, wire.Code_CODE_NOT_DIRECTORY)
	}

	// Joining the parts of an upload shares their blocks.
	join := func(e *wire.Entry) *wire.Request {
		return request(&wire.Stage{
			Draft: w.tenant.newDraft(), Low: low, High: high,
			Share: &wire.Share{Inode: e.Inode, Version: e.Version, Count: 1},
		})
	}
	for _, e := range w.outside {
		w.tenant.refused(t, join(e), notExist)
	}
	must(t, w.files.WriteFile(t.Context(), "/teams/a/own/part", make([]byte, 1<<20)))
	w.tenant.ok(t, join(w.entry(t, "/teams/a/own/part")))
}

// The root's name is an entry of the directory above it, so the tenant can neither see nor change it.
func checkTheRootItself(t *testing.T, w *walled) {
	root := w.entry(t, "/teams/a").Inode
	for _, d := range []way{{0, "/"}, {0, ".."}, {0, "/own/.."}, {0, "/own/../../."}, {root, ""}} {
		name := []byte(d.prefix)
		if e := w.tenant.ok(t, requestAt(d.at, 0, &wire.Lookup{Path: name})).Entry; e.Inode != root || len(e.Name) > 0 {
			t.Errorf("%v leads to {%v}", d, e)
		}
		w.tenant.refused(t, requestAt(d.at, 0, &wire.Remove{Path: name, Recursive: true}),
			wire.Code_CODE_BUSY, wire.Code_CODE_INVALID)
		w.tenant.refused(t, requestAt(d.at, 0, &wire.Rename{From: name, To: []byte("/moved")}), wire.Code_CODE_BUSY)
	}
}

// byNumber returns every call that can name a file by its inode. Those that need its version come first.
func byNumber(c *caller, e *wire.Entry) []*wire.Request {
	x := e.Extents[0]
	return []*wire.Request{
		request(&wire.Lookup{Inode: e.Inode}),
		request(&wire.Extents{Inode: e.Inode}),
		request(&wire.Locate{Set: x.Set, Block: x.Block, Inode: e.Inode}),
		request(&wire.Commit{Inode: e.Inode, IfVersion: e.Version, Low: low, High: high}),
		requestAt(e.Inode, 0, new(wire.Lookup)),
		requestAt(e.Inode, 0, &wire.Commit{Low: low, High: high}),
		requestAt(e.Inode, 0, &wire.SetAttr{Attrs: &wire.Attrs{Mode: new(uint32(0o600))}}),
		requestAt(e.Inode, 0, &wire.SetXattr{Name: []byte("user.a"), Value: []byte("b")}),
		requestAt(e.Inode, 0, &wire.Pin{Draft: c.newDraft()}),
		requestAt(e.Inode, 0, &wire.Clone{To: []byte("/own/copy"), Draft: c.newDraft()}),
		requestAt(e.Inode, 0, &wire.Link{To: []byte("/own/new")}),
	}
}

func checkInodes(t *testing.T, w *walled) {
	for _, e := range w.outside {
		for _, r := range byNumber(w.tenant, e) {
			w.tenant.refused(t, r, notExist)
		}
	}
	for _, dir := range []string{"/", "/teams", "/teams/b"} {
		w.tenant.refused(t, request(&wire.List{Inode: w.entry(t, dir).Inode}), notExist)
		w.tenant.refused(t, request(&wire.Lookup{Inode: w.entry(t, dir).Inode}), notExist)
	}
	w.tenant.ok(t, request(&wire.List{Inode: w.entry(t, "/teams/a").Inode}))

	for _, kind := range []string{"plain", "linked", "pinned"} {
		e := w.freshFile(t)
		requests := byNumber(w.tenant, e)
		switch kind {
		case "linked":
			must(t, w.files.Link(t.Context(), "/teams/a/own/file", "/teams/a/own/linked"))
		case "pinned":
			w.tenant.ok(t, request(&wire.Pin{Path: []byte("/own/file"), Draft: w.tenant.newDraft()}))
			must(t, w.files.Remove(t.Context(), "/teams/a/own/file"))
			requests = requests[:len(requests)-1] // a file without a name cannot be linked
		}
		for _, r := range requests {
			w.tenant.ok(t, r)
		}
	}
}

// No reply tells the number of a draft, but it can be worked out from the number and version of the file before.
func TestATenantCannotReachADraftByItsNumber(t *testing.T) {
	s := start(t)
	s.addTenant(t, "tenant", creds.Writer, "/a")
	admin, tenant := s.caller(t, "admin"), s.caller(t, "tenant")
	g := admin.openGrant(t)
	last := admin.ok(t, request(&wire.Mkdir{Path: []byte("/a")})).Entry
	generation, slot := (last.Version+1)*0x9e3779b97f4a7c15>>32, uint32(last.Inode)+1
	next := generation<<32 | uint64(slot)
	admin.ok(t, stage(1, g.extents(0)))
	for _, r := range byNumber(tenant, &wire.Entry{Inode: next, Extents: g.extents(0)}) {
		tenant.refused(t, r, notExist)
	}
	if got := admin.ok(t, commitDraft("/a/file", 1)).Entry.Inode; got != next {
		t.Fatalf("the draft had the number %d, not %d", got, next)
	}
	tenant.ok(t, request(&wire.Lookup{Inode: next}))
}

func checkBadRoots(t *testing.T, w *walled) {
	ctx, file := t.Context(), w.outside["file"]
	w.addTenant(t, "inner", creds.Writer, "/teams/a/inner/b")
	c := w.caller(t, "inner")
	c.made = w.tenant.made
	for state, prepare := range map[string]func() error{
		"missing":        func() error { return nil },
		"a file":         func() error { return w.files.WriteFile(ctx, "/teams/a/inner/b", nil) },
		"behind a link":  func() error { return w.files.Symlink(ctx, "/teams", "/teams/a/inner") },
		"itself a link":  func() error { return w.linkIn(t, "/teams/a/inner", "b", "/teams/b") },
		"a link upwards": func() error { return w.linkIn(t, "/teams/a/inner", "b", "../../b") },
	} {
		must(t, w.files.RemoveAll(ctx, "/teams/a/inner"))
		must(t, w.files.MkdirAll(ctx, "/teams/a/inner/b", 0o755))
		root := c.ok(t, request(&wire.Lookup{Path: []byte("/")})).Entry.Inode
		must(t, w.files.RemoveAll(ctx, "/teams/a/inner"))
		must(t, prepare())
		for _, r := range append(way{0, "/"}.requests(c), request(&wire.Lookup{Inode: file.Inode}),
			request(&wire.List{Inode: root}), request(new(wire.ListVolumes))) {
			c.refused(t, r, denied)
		}
		if s := c.status(t); s.WriteRefusal.GetCode() != denied || s.Files != 0 || len(s.Volumes) > 0 {
			t.Errorf("with a root that is %s, the status is {%v}", state, s)
		}
	}
}

func (w *walled) linkIn(t *testing.T, dir, name, target string) error {
	must(t, w.files.Mkdir(t.Context(), dir, 0o755))
	return w.files.Symlink(t.Context(), target, dir+"/"+name)
}

// A large draft takes the place of the file that it replaces, and an inode's number alone names no such place.
func TestALargeDraftReplacesAFileThatIsNamedByItsNumber(t *testing.T) {
	const index = 2000
	c := start(t).caller(t, "tenant-writer")
	g := c.openGrant(t)
	file := c.ok(t, commitByte("/file", g.extents(0))).Entry.Inode
	c.ok(t, stage(1, []*wire.Extent{{Index: index, Block: g.first + 1, Set: g.set, Length: 1}}))
	const size = (index + 1) << 20
	c.ok(t, requestAt(file, 0, &wire.Commit{Size: size, Low: low, High: high, Draft: 1, Stages: 1}))
	if e := c.ok(t, request(&wire.Lookup{Path: []byte("/file")})).Entry; e.Size != size {
		t.Errorf("the file is {%v}", e)
	}
}

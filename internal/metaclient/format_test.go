package metaclient_test

import (
	"errors"
	"maps"
	"strings"
	"testing"

	"github.com/flatdfs/flatdfs/master"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// format2Requests uses each call and each field that came with format 2. /dir, /file and /other must exist.
func format2Requests(root uint64) map[string]*wire.Request {
	file, dir, fresh := []byte("/file"), []byte("/dir"), []byte("/new")
	with := func(r *wire.Request, change func(*wire.Request)) *wire.Request {
		change(r)
		return r
	}
	setAttr := func(attrs *wire.Attrs) *wire.Request {
		return &wire.Request{Op: &wire.Request_SetAttr{SetAttr: &wire.SetAttr{Path: file, Attrs: attrs}}}
	}
	atime := &wire.Attrs{AtimeNanos: new(int64(1))}
	return map[string]*wire.Request{
		"at":        with(mkdir("new"), func(r *wire.Request) { r.At = root }),
		"to_at":     with(rename("/file", "new"), func(r *wire.Request) { r.ToAt = root }),
		"after":     with(mkdir("/new"), func(r *wire.Request) { r.After = 1 }),
		"new_inode": with(mkdir("/new"), func(r *wire.Request) { r.NewInode = 1 << 40 }),

		"atime":         setAttr(atime),
		"uid":           setAttr(&wire.Attrs{Uid: new(uint32(7))}),
		"gid":           setAttr(&wire.Attrs{Gid: new(uint32(7))}),
		"xattrs":        setAttr(&wire.Attrs{Xattrs: []byte("\x01a\x00")}),
		"no_follow":     with(setAttr(new(wire.Attrs)), func(r *wire.Request) { r.GetSetAttr().NoFollow = true }),
		"mkdir attrs":   with(mkdir("/new"), func(r *wire.Request) { r.GetMkdir().Attrs = atime }),
		"symlink attrs": with(symlink("file", "/new"), func(r *wire.Request) { r.GetSymlink().Attrs = atime }),
		"commit attrs":  with(create("/new"), func(r *wire.Request) { r.GetCommit().Attrs = atime }),

		"unlink":     with(create("/file"), func(r *wire.Request) { r.GetCommit().Unlink = true }),
		"holes":      with(create("/file"), func(r *wire.Request) { r.GetCommit().Holes = []*wire.Hole{{Count: 1}} }),
		"stage hole": {Op: &wire.Request_Stage{Stage: &wire.Stage{Draft: 1, Hole: &wire.Hole{Count: 1}}}},
		"no_replace": with(rename("/file", "/new"), func(r *wire.Request) { r.GetRename().NoReplace = true }),
		"exchange":   with(rename("/file", "/other"), func(r *wire.Request) { r.GetRename().Exchange = true }),

		"only_directory": remove(&wire.Remove{Path: dir, OnlyDirectory: true}),
		"no_directory":   remove(&wire.Remove{Path: file, NoDirectory: true}),

		"link":  link("/file", "/new"),
		"mknod": {Op: &wire.Request_Mknod{Mknod: &wire.Mknod{Path: fresh, Kind: wire.Kind_KIND_FIFO}}},
		"pin":   {Op: &wire.Request_Pin{Pin: &wire.Pin{Path: file, Draft: 2}}},
		"clone": {Op: &wire.Request_Clone{Clone: &wire.Clone{From: file, To: fresh, Draft: 3}}},

		"set_xattr":      {Op: &wire.Request_SetXattr{SetXattr: &wire.SetXattr{Path: file, Name: dir, Value: dir}}},
		"reserve_inodes": {Op: &wire.Request_ReserveInodes{ReserveInodes: new(wire.ReserveInodes)}},
		"set_volume":     {Op: &wire.Request_SetVolume{SetVolume: &wire.SetVolume{Path: dir, Create: true}}},
		"remove_volume":  {Op: &wire.Request_RemoveVolume{RemoveVolume: &wire.RemoveVolume{Path: dir}}},
		"rotate_key":     {Op: &wire.Request_RotateKey{RotateKey: new(wire.RotateKey)}},
	}
}

func TestFormat1RefusesTheCallsOfFormat2(t *testing.T) {
	e := start(t, master.Config{KeepFormat: true})
	for _, r := range []*wire.Request{mkdir("/dir"), create("/file"), create("/other")} {
		must(t, e.Change(e.ctx, r))
	}
	before := e.tree()
	wantRefusal := func(what string, err error) {
		t.Helper()
		if !errors.Is(err, errors.ErrUnsupported) || !strings.Contains(err.Error(), "--keep-format") {
			t.Errorf("%s: got %v, want a refusal with its reason", what, err)
		}
		if after := e.tree(); !maps.Equal(after, before) {
			t.Fatalf("%s changed %+v to %+v", what, before, after)
		}
	}
	for _, who := range []string{"the client", "the master"} {
		for what, r := range format2Requests(uint64(before["/"].Inode)) {
			if who == "the master" && r.After|r.NewInode != 0 {
				continue // the master first finds that there is no such change or number, and says that
			}
			_, err := e.session.Change(e.ctx, r)
			wantRefusal(what+", at "+who, err)
		}
		_, err := e.session.ReserveInodes(e.ctx)
		wantRefusal("ReserveInodes, at "+who, err)
		wantRefusal("Clone, at "+who, e.Clone(e.ctx, "/file", "/new", false))
		if who == "the client" {
			_, err = e.session.InOrder(e.ctx, []*wire.Request{mkdir("/a"), mkdir("/b")})
			wantRefusal("InOrder", err)
		}
		e.AssumeFormat2()
	}
	must(t, e.Change(e.ctx, mkdir("/new")))
}

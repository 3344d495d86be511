package client_test

import (
	"io/fs"
	"testing"

	"github.com/flatdfs/flatdfs/client"
)

func TestWithOwnerIsPartOfTheWrite(t *testing.T) {
	e := single(t)
	wantOwner := func(info *client.Info, uid, gid int) {
		t.Helper()
		if u, g := info.Owner(); u != uid || g != gid {
			t.Errorf("%s belongs to %d:%d, want %d:%d", info.Path(), u, g, uid, gid)
		}
	}
	must(t, e.WriteFile(e.ctx, "/f", nil, client.WithOwner(200, 1101)))
	must(t, e.Symlink(e.ctx, "f", "/link", client.WithOwner(7, 8)))
	wantOwner(get(e.Lstat(e.ctx, "/link"))(t), 7, 8)

	w := get(e.Create(e.ctx, "/f", client.WithOwner(0, 0)))(t)
	get(w.Write(randomBytes(1, 10*mib)))(t)
	wantOwner(get(e.Stat(e.ctx, "/f"))(t), 200, 1101)
	must(t, w.Sync())
	wantOwner(get(e.Stat(e.ctx, "/f"))(t), 0, 0)
	wantOwner(get(w.Stat())(t).(*client.Info), 0, 0)
	must(t, w.Close())

	wantError(t, e.WriteFile(e.ctx, "/f", nil, client.WithOwner(-1, 0)), fs.ErrInvalid)
}

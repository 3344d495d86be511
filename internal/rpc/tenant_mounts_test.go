package rpc_test

import (
	"testing"

	"github.com/flatdfs/flatdfs/pkg/wire"
)

func checkMounts(t *testing.T, w *walled) {
	asMount := func(at uint64, r *wire.Request) *wire.Request {
		r.Tenure, r.At = 1, at
		return r
	}
	lock := func(at uint64) *wire.Request {
		return asMount(at, request(&wire.Lock{Ranges: []*wire.LockRange{{Last: 9, Exclusive: true}}}))
	}
	reserve := func(at uint64) *wire.Request {
		return asMount(at, request(&wire.ReserveRoom{Room: &wire.Room{Bytes: 1, Files: 1}}))
	}
	share := func(from *wire.Entry) *wire.Request {
		w.freshFile(t)
		must(t, w.files.WriteFile(t.Context(), "/teams/a/own/new", nil))
		to := w.entry(t, "/teams/a/own/new")
		return request(&wire.Commit{
			Inode: to.Inode, IfVersion: to.Version, Size: from.Size, Low: from.Low, High: from.High,
			Share: &wire.Share{Inode: from.Inode, Version: from.Version, Count: 1},
		})
	}
	// The sessions are closed at the end, since nobody here would give a lease back.
	own, other := w.tenant.session, w.caller(t, "neighbour")
	w.tenant.session = w.tenant.send(openSession)
	for _, c := range []*caller{w.tenant, other} {
		c.ok(t, asMount(0, request(&wire.Hold{Begin: true})))
	}
	for _, e := range w.outside {
		for _, r := range []*wire.Request{lock(e.Inode), reserve(e.Inode), share(e)} {
			w.tenant.refused(t, r, notExist)
		}
	}
	takeOver := request(&wire.Hold{Begin: true})
	takeOver.Session, takeOver.SessionKey, takeOver.Tenure = other.session.Session, other.session.SessionKey, 2
	w.tenant.refused(t, takeOver, wire.Code_CODE_SESSION_EXPIRED)
	inherit := &wire.Hold{Begin: true, Inherit: other.session.Session, InheritKey: other.session.SessionKey}
	if w.tenant.ok(t, asMount(0, request(inherit))).More {
		t.Error("the tenant has inherited the leases of its neighbour")
	}
	other.ok(t, lock(w.outside["file"].Inode))

	must(t, w.files.WriteFile(t.Context(), "/teams/a/own/source", []byte("mine")))
	mine := w.entry(t, "/teams/a/own/source")
	for _, r := range []*wire.Request{lock(mine.Inode), reserve(mine.Inode), share(mine)} {
		w.tenant.ok(t, r)
	}
	if mounts := w.tenant.status(t).Mounts; len(mounts) > 0 {
		t.Errorf("the status tells a tenant of mounts: %v", mounts)
	}
	root, lookUp := w.entry(t, "/teams/a").Inode, asMount(0, request(&wire.Lookup{Path: []byte("/..")}))
	lookUp.Want = wire.LeaseMode_LEASE_MODE_READ
	leases := w.tenant.ok(t, lookUp).Leases
	if len(leases) != 1 || leases[0].Inode != root || leases[0].Volume != root {
		t.Errorf("a lookup of the root %d gives the leases %v", root, leases)
	}
	for _, c := range []*caller{w.tenant, other} {
		c.ok(t, request(new(wire.CloseSession)))
	}
	w.tenant.session = own
}

package rpc_test

import (
	"testing"

	"github.com/flatdfs/flatdfs/pkg/wire"
)

func checkSessions(t *testing.T, w *walled) {
	requests := func(grant, draft uint64) []*wire.Request {
		return []*wire.Request{
			request(new(wire.KeepAlive)), commitDraft("/own/drafted", draft), request(&wire.Discard{Draft: draft}),
			request(&wire.CloseGrant{FirstBlock: grant}), request(new(wire.OpenGrant)),
			request(new(wire.ReserveInodes)), request(new(wire.CloseSession)),
		}
	}
	for _, other := range []*caller{w.caller(t, "neighbour"), w.caller(t, "admin"), w.caller(t, "tenant")} {
		const draft = 1 << 40
		g := other.openGrant(t)
		other.ok(t, stage(draft, g.extents(0)))
		reserved := other.ok(t, request(new(wire.ReserveInodes))).Inodes[0]

		keys := []uint64{0, w.tenant.session.SessionKey}
		if other.name != w.tenant.name {
			keys = append(keys, other.session.SessionKey) // which a backup holds
		}
		for _, key := range keys {
			for _, sequence := range []uint64{other.sequence, other.sequence + 1} { // a repeated call, and a new one
				for _, r := range requests(g.first, draft) {
					r.Session, r.SessionKey, r.Sequence = other.session.Session, key, sequence
					w.tenant.refused(t, r, wire.Code_CODE_SESSION_EXPIRED)
				}
			}
		}

		// In the tenant's own session, the other's numbers mean nothing.
		create := func() *wire.Request {
			r := request(&wire.Mkdir{Path: []byte("/own/reserved")})
			r.NewInode = reserved
			return r
		}
		w.tenant.refused(t, create(), wire.Code_CODE_INVALID)
		w.tenant.refused(t, commitDraft("/own/drafted", draft), wire.Code_CODE_UNAVAILABLE)
		w.tenant.ok(t, request(&wire.Discard{Draft: draft}))
		w.tenant.ok(t, request(&wire.CloseGrant{FirstBlock: g.first, Clean: true}))
		other.ok(t, request(&wire.Stage{Draft: draft + 1, Low: low, High: high, Extents: g.extents(1)}))
		if other.name == w.tenant.name {
			other.ok(t, create())
			for _, r := range requests(g.first, draft) {
				other.ok(t, r)
			}
		}
	}
	w.tenant.ok(t, request(new(wire.OpenSession)))
}

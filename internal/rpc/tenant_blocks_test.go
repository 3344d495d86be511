package rpc_test

import (
	"slices"
	"testing"

	"github.com/flatdfs/flatdfs/pkg/wire"
)

// ownFile returns a new file of the tenant, as the tenant sees it.
func (w *walled) ownFile(t *testing.T) *wire.Entry {
	return w.tenant.ok(t, request(&wire.Lookup{Inode: w.freshFile(t).Inode})).Entry
}

func (w *walled) replicaOf(t *testing.T, x *wire.Extent) *wire.Replica {
	return w.admin.ok(t, request(&wire.Locate{Set: x.Set})).Sets[0].Replicas[0]
}

func checkBlocksAtTheMaster(t *testing.T, w *walled) {
	file, secret := w.ownFile(t), w.outside["file"].Extents[0]
	own := file.Extents[0]
	for _, l := range []*wire.Locate{
		{Set: secret.Set},
		{Set: secret.Set, Inode: file.Inode, Index: 1},
		{Set: secret.Set, Block: secret.Block},
		{Set: secret.Set, Block: secret.Block, Token: own.Token},
		{Set: secret.Set, Block: secret.Block, Inode: file.Inode},
		{Set: secret.Set, Block: secret.Block, Inode: file.Inode, Index: -1},
	} {
		w.tenant.refused(t, request(l), notExist)
	}
	for _, l := range []*wire.Locate{
		{Set: own.Set, Block: own.Block, Token: own.Token}, {Set: own.Set, Block: own.Block, Inode: file.Inode},
	} {
		if reply := w.tenant.ok(t, request(l)); len(reply.Tokens) != 1 || reply.Tokens[0] == 0 {
			t.Errorf("{%v} gives {%v}", l, reply)
		}
	}

	mine, theirs := w.tenant.openGrant(t), w.neighbour.openGrant(t)
	foreign := [][]*wire.Extent{{{Block: secret.Block, Set: secret.Set, Length: 1}}, theirs.extents(0)}
	for i, name := range []func([]*wire.Extent) *wire.Request{
		func(x []*wire.Extent) *wire.Request { return commitByte("/own/new", x) },
		func(x []*wire.Extent) *wire.Request { return stage(w.tenant.newDraft(), x) },
	} {
		for _, extents := range foreign {
			w.tenant.refused(t, name(extents), wire.Code_CODE_GRANT_CLOSED)
		}
		first := name(mine.extents(uint64(i)))
		if tokens := w.tenant.ok(t, first).Tokens; len(tokens) != 1 || tokens[0] == 0 {
			t.Errorf("{%v} gives the tokens %v", first, tokens)
		}
		// The master answers a repeated call from its record, and does not check the extents again.
		for _, extents := range foreign {
			again := name(extents)
			again.Session, again.SessionKey, again.Sequence = first.Session, first.SessionKey, first.Sequence
			if tokens := w.tenant.ok(t, again).Tokens; !slices.Equal(tokens, []uint64{0}) {
				t.Errorf("repeating a call with the blocks of another gives the tokens %v", tokens)
			}
		}
	}
}

func checkBlocksAtAChunkserver(t *testing.T, w *walled) {
	own := w.ownFile(t).Extents[0]
	if reply := w.tenant.read(t, w.replicaOf(t, own), own.Block, own.Token); string(reply.Data) != "mine" {
		t.Errorf("reading its own block gives {%v}", reply)
	}
	mine, theirs := w.tenant.openGrant(t), w.neighbour.openGrant(t)
	write := w.tenant.writer(t, mine.head)
	if code := write(mine.first, mine.permit); code != succeeded {
		t.Errorf("writing under its own grant gives %v", code)
	}
	for name, e := range w.outside {
		secret := e.Extents[0]
		replica := w.replicaOf(t, secret)
		// This also puts the block into the chunkserver's cache.
		if reply := w.admin.read(t, replica, secret.Block, 0); string(reply.Data) != "secret" {
			t.Fatalf("an admin reads %s as {%v}", name, reply)
		}
		for _, token := range []uint64{0, own.Token} {
			reply := w.tenant.read(t, replica, secret.Block, token)
			if reply.Error.GetCode() != denied || reply.Data != nil {
				t.Errorf("reading the block of %s gives {%v}", name, reply)
			}
		}
		if code := write(secret.Block, mine.permit); code != denied {
			t.Errorf("writing the block of %s gives %v", name, code)
		}
	}
	for _, permit := range [][]byte{nil, mine.permit} {
		if code := write(theirs.first, permit); code != denied {
			t.Errorf("writing under the grant of another gives %v", code)
		}
	}
}

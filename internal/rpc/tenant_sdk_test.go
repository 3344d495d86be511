package rpc_test

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"io"
	"os"
	"testing"
	"time"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// startWithTenant returns the SDK for an admin and for the tenant of the volume /a.
func startWithTenant(t *testing.T) (s *secured, admin, tenant *client.Client) {
	s = start(t)
	s.addTenant(t, "tenant", creds.Writer, "/a")
	admin = get(s.sdk(t, "admin"))(t)
	must(t, admin.CreateVolume(t.Context(), "/a"))
	return s, admin, get(s.sdk(t, "tenant"))(t)
}

func random(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.Read(data) // never fails
	return data
}

func wantContents(t *testing.T, f *client.File, want []byte) {
	t.Helper()
	if got := get(io.ReadAll(io.NewSectionReader(f, 0, 1<<40)))(t); !bytes.Equal(got, want) {
		t.Errorf("%s reads as %d bytes that are not the %d that were written", f.Name(), len(got), len(want))
	}
}

func TestATenantReadsBackWhatItWrote(t *testing.T) {
	s, admin, tenant := startWithTenant(t)
	ctx, second := t.Context(), get(s.sdk(t, "tenant"))(t)
	for _, size := range []int{1, 100 << 10, 20<<20 + 1} {
		name, data := fmt.Sprint("/", size), random(size)
		must(t, tenant.WriteFile(ctx, name, data))
		wantContents(t, get(tenant.Open(ctx, name))(t), data)
		wantContents(t, get(second.Open(ctx, name))(t), data)
		wantContents(t, get(admin.Open(ctx, "/a"+name))(t), data)
	}

	// Islands far apart make more extents than one request or one reply holds, in few bytes.
	const islands = wire.MaxRequestExtents + 300
	f := get(tenant.OpenFile(ctx, "/open", os.O_RDWR|os.O_CREATE, 0o644))(t)
	wantIslands := func(f *client.File) {
		t.Helper()
		for i, got := 0, []byte{0}; i < islands; i += 37 {
			if get(f.ReadAt(got, int64(i)<<20))(t); got[0] != byte(i)|1 {
				t.Fatalf("island %d reads as %d", i, got[0])
			}
		}
	}
	for i := range islands {
		get(f.WriteAt([]byte{byte(i) | 1}, int64(i)<<20))(t)
	}
	wantIslands(f)
	must(t, f.Sync())
	wantIslands(f)
	must(t, f.Close())
	wantIslands(get(second.Open(ctx, "/open"))(t))
}

func TestATenantWorksOnWhileTheKeyIsReplaced(t *testing.T) {
	s, admin, tenant := startWithTenant(t)
	ctx, data, raw := t.Context(), random(3<<20), s.caller(t, "tenant")
	must(t, tenant.WriteFile(ctx, "/before", data))
	reading, writing := get(tenant.Open(ctx, "/before"))(t), get(tenant.Create(ctx, "/across"))(t)
	get(writing.Write(data))(t)

	g := raw.openGrant(t)
	write := raw.writer(t, g.head)
	stored, token := write(g.first, g.permit), raw.ok(t, commitByte("/raw", g.extents(0))).Tokens[0]
	if reply := raw.read(t, g.head, g.first, token); stored != succeeded || reply.Error != nil {
		t.Fatalf("before the rotation, a write gives %v and a read %v", stored, reply.Error)
	}

	round := func(i int) {
		name, small := fmt.Sprint("/during/", i), random(100)
		must(t, tenant.WriteFile(ctx, name, small))
		wantContents(t, get(tenant.Open(ctx, name))(t), small)
	}
	rotated := make(chan error, 1)
	go func() { rotated <- admin.RotateKey(ctx) }()
	rounds, deadline := 0, time.Now().Add(time.Minute)
	for ; len(rotated) == 0 || raw.read(t, g.head, g.first, token).Error.GetCode() != denied; rounds++ {
		if round(rounds); time.Now().After(deadline) {
			t.Fatal("the old token is still accepted")
		}
		time.Sleep(20 * time.Millisecond)
	}
	must(t, <-rotated)
	if code := write(g.first+1, g.permit); code != denied {
		t.Errorf("the old permit, on a stream that has shown it before, gives %v", code)
	}
	raw.refused(t, request(&wire.Locate{Set: g.set, Block: g.first, Token: token}), notExist)

	round(rounds)
	wantContents(t, reading, data)
	get(writing.Write(data))(t)
	must(t, writing.Close())
	wantContents(t, get(tenant.Open(ctx, "/across"))(t), append(data, data...))
}

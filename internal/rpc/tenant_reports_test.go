package rpc_test

import (
	"context"
	"log/slog"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/etcdserver"
	"github.com/flatdfs/flatdfs/master"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Each reply is compared as a whole, so that a field that is added later cannot reach a tenant unnoticed.
func checkReports(t *testing.T, w *walled) {
	const root = "/teams/a/reported"
	want := func(got, want proto.Message) {
		t.Helper()
		if !proto.Equal(got, want) {
			t.Errorf("got {%v}, want {%v}", got, want)
		}
	}
	must(t, w.files.WriteFile(t.Context(), root+"/file", []byte("mine")))
	w.admin.ok(t, request(&wire.SetVolume{Path: []byte(root + "/inner"), Create: true}))
	// The root lies in a volume with a quota, beside another volume.
	w.admin.ok(t, request(&wire.SetVolume{Path: []byte("/teams/a/beside"), Create: true}))
	w.admin.ok(t, request(&wire.SetVolume{Path: []byte("/"), QuotaBytes: new(int64(1 << 40))}))
	w.addTenant(t, "reported", creds.Reader, root)
	c := w.caller(t, "reported")
	c.made = w.tenant.made

	volumes := []*wire.Volume{
		{Path: []byte("/"), Inode: w.entry(t, root).Inode, UsedBytes: 4, FileBytes: 4, Files: 1, Directories: 1},
		{Path: []byte("/inner"), Inode: w.entry(t, root+"/inner").Inode},
	}
	all := w.admin.status(t)
	want(c.status(t), &wire.StatusResponse{
		Tenant: true, Cluster: all.Cluster, Replicas: all.Replicas, Format: all.Format,
		Files: 1, Directories: 1, FileBytes: 4, Volumes: volumes, VolumeCount: 2,
	})
	listed := c.ok(t, request(new(wire.ListVolumes)))
	slices.SortFunc(listed.Volumes, func(a, b *wire.Volume) int { return slices.Compare(a.Path, b.Path) })
	want(listed, &wire.Reply{Volumes: volumes})
	for name, volume := range map[string]*wire.Volume{"/": volumes[0], "/file": volumes[0], "/inner": volumes[1]} {
		want(c.ok(t, request(&wire.Lookup{Path: []byte(name), WithVolume: true})).Volumes[0], volume)
	}
	want(c.ok(t, request(new(wire.Ping))), &wire.Reply{Format: all.Format})
	want(get(c.master(t, "Leader").Leader(t.Context(), new(wire.LeaderRequest)))(t),
		&wire.LeaderResponse{IsLeader: true, LeaderAddress: all.LeaderAddress})
}

// The reason may name a master and its settings.
func TestATenantIsNotToldWhyTheFormatIsHeld(t *testing.T) {
	t.Parallel()
	dir, s := t.TempDir(), &secured{callers: map[string]creds.PEM{}}
	store, node := creds.Folders(dir), filepath.Join(dir, "node")
	get(creds.Ensure(t.Context(), store, time.Hour, false))(t)
	s.signer = get(store.Get(t.Context(), creds.AuthorityName))(t)
	s.callers["writer"] = get(store.Get(t.Context(), "writer"))(t)
	s.addTenant(t, "tenant", creds.Writer, "/")

	serve := func(run func(context.Context) error) { // the last to start is the first to stop
		ctx, stop := context.WithCancel(context.Background())
		var running sync.WaitGroup
		running.Go(func() { _ = run(ctx) })
		t.Cleanup(func() { stop(); running.Wait() })
	}
	log := slog.New(slog.DiscardHandler)
	etcd := get(etcdserver.Start(t.Context(), etcdserver.Config{
		Dir: filepath.Join(dir, "etcd"), Listen: "127.0.0.1:0", Credentials: get(creds.LoadNode(node))(t), Log: log,
	}))(t)
	serve(etcd.Serve)
	m := get(master.New(master.Config{Etcd: []string{etcd.Address()}, Certs: node, KeepFormat: true, Log: log}))(t)
	listener := get(net.Listen("tcp", "127.0.0.1:0"))(t)
	serve(func(ctx context.Context) error { return m.Serve(ctx, listener) })
	s.address = map[string]string{"Master": listener.Addr().String()}
	get(get(s.sdk(t, "writer"))(t).Stat(t.Context(), "/"))(t) // waits for the master to lead

	for name, told := range map[string]bool{"writer": true, "tenant": false} {
		c := s.caller(t, name)
		for _, reason := range []string{
			c.ok(t, request(new(wire.Ping))).FormatHeldBecause,
			c.ask(request(new(wire.ReserveInodes))).Error.GetDetail(),
		} {
			if reason == "" || strings.Contains(reason, "--keep-format") != told {
				t.Errorf("the %s is told %q", name, reason)
			}
		}
	}
}

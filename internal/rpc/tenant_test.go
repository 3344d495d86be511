package rpc_test

import (
	"fmt"
	"path"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// tenantChecks says which check tries which calls. Each has a call reach for something outside the tenant's
// root, and then makes the same call inside it, where it must work. The calls that no
// tenant may make at all are in TestEveryCallByEveryCaller and TestEveryRequestByEveryRole.
var tenantChecks = []struct {
	name, calls string
	run         func(*testing.T, *walled)
}{
	{"paths", "lookup commit mkdir symlink mknod rename remove set_attr set_xattr link pin clone", checkPaths},
	{"buckets", "lookup stage", checkBuckets},
	{"the root itself", "lookup remove rename", checkTheRootItself},
	{"inode numbers", "lookup list extents locate commit set_attr set_xattr link pin clone", checkInodes},
	{"a root that is no directory", "lookup list list_volumes mkdir Master/Status", checkBadRoots},
	{"sessions", "open_session keep_alive close_session open_grant close_grant discard reserve_inodes", checkSessions},
	{"blocks at the master", "locate commit stage", checkBlocksAtTheMaster},
	{"blocks at a chunkserver", "Blocks/Read Blocks/Write", checkBlocksAtAChunkserver},
	{"snapshots", "lookup list clone list_snapshots measure_snapshot diff list_trash untrash", checkSnapshots},
	{"mounts", "hold lock reserve_room commit", checkMounts},
	{"reports", "ping list_volumes lookup Master/Status Master/Leader Master/Calls", checkReports},
}

func TestEveryCallThatATenantMayMakeHasACheck(t *testing.T) {
	var checked []string
	for _, c := range tenantChecks {
		checked = append(checked, strings.Fields(c.calls)...)
	}
	ops := requestOps()
	for i := range ops.Fields().Len() {
		if name := ops.Fields().Get(i).Name(); whoMayAsk[name] != admins && !slices.Contains(checked, string(name)) {
			t.Errorf("%s is missing from tenantChecks", name)
		}
	}
	for _, method := range allMethods() {
		if who := whoMayCall[method]; who != admins && who != servers && !slices.Contains(checked, method) {
			t.Errorf("%s is missing from tenantChecks", method)
		}
	}
}

func TestATenantReachesNothingOutsideItsRoot(t *testing.T) {
	w := startWalled(t)
	for _, c := range tenantChecks {
		t.Run(c.name, func(t *testing.T) {
			before := w.describeOutside(t)
			clear(w.tenant.made)
			c.run(t, w)
			if after := w.describeOutside(t); after != before {
				t.Errorf("what is outside has changed from\n%s\nto\n%s", before, after)
			}
			for call := range strings.FieldsSeq(c.calls) {
				if !w.tenant.made[call] {
					t.Errorf("the check has not tried %s", call)
				}
			}
		})
	}
}

// walled is a cluster with two tenants. Their roots are in one volume, so that
// it is never the boundary of a volume that refuses a call.
//
//	/teams/a       the root of tenant, with the directory "own" for the calls that must work
//	/teams/b       the root of neighbour
type walled struct {
	*secured
	files                    *client.Client // of an admin
	admin, tenant, neighbour *caller
	// outside holds files that the tenant must not reach, by what is special about them.
	outside map[string]*wire.Entry
}

func startWalled(t *testing.T) *walled {
	w, ctx := &walled{secured: start(t), outside: map[string]*wire.Entry{}}, t.Context()
	w.addTenant(t, "tenant", creds.Writer, "/teams/a")
	w.addTenant(t, "neighbour", creds.Writer, "/teams/b")
	w.files = get(w.sdk(t, "admin"))(t)
	must(t, w.files.CreateVolume(ctx, "/teams"))
	must(t, w.files.MkdirAll(ctx, "/teams/a/own", 0o755))
	// Some calls create missing parents. With these files in the way, a path that is kept inside the root fails.
	for _, name := range []string{"/teams/a/teams", "/teams/a/b"} {
		must(t, w.files.WriteFile(ctx, name, nil))
	}
	for name, target := range map[string]string{
		"absolute-out": "/teams/b", "absolute-in": "/own", "relative-out": "../b", "relative-in": "../own",
	} {
		must(t, w.files.Symlink(ctx, target, "/teams/a/"+name))
	}
	w.admin, w.tenant, w.neighbour = w.caller(t, "admin"), w.caller(t, "tenant"), w.caller(t, "neighbour")
	for _, name := range []string{"file", "linked", "pinned", "pinned-by-admin"} {
		must(t, w.files.WriteFile(ctx, "/teams/b/"+name, []byte("secret")))
		w.outside[name] = w.entry(t, "/teams/b/"+name)
	}
	must(t, w.files.Link(ctx, "/teams/b/linked", "/teams/b/linked-too"))
	w.neighbour.ok(t, request(&wire.Pin{Path: []byte("/pinned"), Draft: w.neighbour.newDraft()}))
	w.admin.ok(t, request(&wire.Pin{Path: []byte("/teams/b/pinned-by-admin"), Draft: w.admin.newDraft()}))
	must(t, w.files.Remove(ctx, "/teams/b/pinned"))
	must(t, w.files.Remove(ctx, "/teams/b/pinned-by-admin"))
	return w
}

// entry looks a path up as an admin.
func (w *walled) entry(t *testing.T, name string) *wire.Entry {
	t.Helper()
	return w.admin.ok(t, request(&wire.Lookup{Path: []byte(name)})).Entry
}

// freshFile leaves "file" in the tenant's own directory, and no "new".
func (w *walled) freshFile(t *testing.T) *wire.Entry {
	t.Helper()
	must(t, w.files.RemoveAll(t.Context(), "/teams/a/own/new"))
	must(t, w.files.RemoveAll(t.Context(), "/teams/a/own/file"))
	must(t, w.files.WriteFile(t.Context(), "/teams/a/own/file", []byte("mine")))
	return w.entry(t, "/teams/a/own/file")
}

// describeOutside returns all that the master knows of everything but the tenant's root.
func (w *walled) describeOutside(t *testing.T) string {
	var lines []string
	var walk func(string, uint64)
	walk = func(dir string, inode uint64) {
		for _, e := range w.admin.ok(t, request(&wire.List{Inode: inode})).Entries {
			if name := path.Join(dir, string(e.Name)); name != "/teams/a" {
				if lines = append(lines, fmt.Sprint(name, " ", e)); e.Kind == wire.Kind_KIND_DIRECTORY {
					walk(name, e.Inode)
				}
			}
		}
	}
	walk("/", w.entry(t, "/").Inode)
	for name, e := range w.outside {
		lines = append(lines, fmt.Sprint(name, " ", w.admin.ok(t, request(&wire.Lookup{Inode: e.Inode})).Entry))
	}
	slices.Sort(lines)
	return strings.Join(lines, "\n")
}

func requestOps() protoreflect.OneofDescriptor {
	return new(wire.Request).ProtoReflect().Descriptor().Oneofs().ByName("op")
}

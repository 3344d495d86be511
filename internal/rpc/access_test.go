package rpc_test

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/internal/checksum"
	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/pkg/localcluster"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	everybody = "reader writer admin node"
	writers   = "writer admin node"
	admins    = "admin node"
	servers   = "node"
	// A tenant may make the calls of its role. What they reach is the subject of tenant_test.go.
	tenants = "tenant-reader tenant-writer"
)

var whoMayCall = map[string]string{
	"Master/Leader": everybody, "Master/Calls": everybody, "Master/Status": everybody,
	"Master/Drain": admins, "Master/Fsck": admins, "Master/Backup": admins,
	"Master/Heartbeat": servers, "Master/Inventory": servers, "Master/Depart": servers,
	"Master/Attend": servers, "Master/ScheduleInventory": servers,
	"Blocks/Read": everybody, "Blocks/Write": writers,
	"Blocks/Forward": servers, "Blocks/Copy": servers, "Blocks/Drop": servers,
	"Blocks/Check": servers, "Blocks/Audit": servers,
}

// whoMayAsk is the same for what travels inside Master/Calls.
var whoMayAsk = map[protoreflect.Name]string{
	"lookup": everybody, "list": everybody, "extents": everybody, "locate": everybody, "ping": everybody,
	"open_session": writers, "reserve_room": writers,
	// A reader's mount has a session too. Each of these needs the session's key.
	"keep_alive": everybody, "close_session": everybody, "hold": everybody, "lock": everybody,
	"open_grant": writers, "close_grant": writers,
	"commit": writers, "stage": writers, "discard": writers,
	"mkdir": writers, "symlink": writers, "rename": writers, "remove": writers, "set_attr": writers,
	"link": writers, "mknod": writers, "set_xattr": writers, "pin": writers,
	"reserve_inodes": writers, "clone": writers,
	"list_volumes": everybody, "set_volume": admins, "remove_volume": admins, "rotate_key": admins,
	"list_snapshots": everybody, "measure_snapshot": everybody, "diff": everybody, "list_trash": everybody,
	"take_snapshot": admins, "remove_snapshot": admins, "restore_snapshot": admins,
	"untrash": writers, "empty_trash": admins,
}

func get[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

// secured is a cluster with TLS, and all kinds of caller.
type secured struct {
	address map[string]string // by service
	disks   []client.DiskStatus
	callers map[string]creds.PEM
	signer  creds.PEM
}

// addTenant makes a caller with a root.
func (s *secured) addTenant(t *testing.T, caller string, role creds.Role, root string) {
	id := creds.Identity{Role: role, Root: root}
	s.callers[caller] = get(creds.IssueTo(s.signer, id, time.Now().Add(time.Hour)))(t)
}

func start(t *testing.T) *secured { return startWith(t, 1) }

// startWith is for more chunkservers than one, between which balancing will in time seal sets.
func startWith(t *testing.T, chunkservers int) *secured {
	t.Parallel()
	dir := t.TempDir()
	store, s := creds.Folders(dir), &secured{callers: map[string]creds.PEM{}}
	get(creds.Ensure(t.Context(), store, time.Hour, false))(t)
	for _, role := range creds.Roles {
		s.callers[string(role)] = get(store.Get(t.Context(), string(role)))(t)
	}
	authority, soon := get(store.Get(t.Context(), creds.AuthorityName))(t), time.Now().Add(time.Hour)
	foreign := get(creds.Issue(get(creds.NewAuthority())(t), creds.Node, soon))(t)
	foreign.Authority = authority.Authority // it is the server that must refuse
	s.callers["foreign"] = foreign
	s.callers["expired"] = get(creds.Issue(authority, creds.Node, time.Now().Add(-time.Minute)))(t)
	s.callers["unknown-role"] = get(creds.Issue(authority, "root", soon))(t)
	s.signer = authority
	s.addTenant(t, "tenant-reader", creds.Reader, "/")
	s.addTenant(t, "tenant-writer", creds.Writer, "/")

	cluster := get(localcluster.Start(t.Context(), localcluster.Config{
		Dir: dir, Certs: filepath.Join(dir, "node"), Chunkservers: chunkservers, Replicas: 1, DiskSize: 64 << 20,
	}))(t)
	t.Cleanup(func() { _ = cluster.Close() })
	s.address = map[string]string{"Master": cluster.Address()}
	s.disks = get(get(s.sdk(t, "reader"))(t).Status(t.Context()))(t).Disks
	s.address["Blocks"] = s.disks[0].Address
	return s
}

func (s *secured) sdk(t *testing.T, caller string) (*client.Client, error) {
	var options []client.Option
	if p, ok := s.callers[caller]; ok {
		options = append(options, client.WithCertsPEM(p.Authority, p.Certificate, p.Key))
	}
	c, err := client.Dial(t.Context(), s.address["Master"], options...)
	if err == nil {
		t.Cleanup(func() { _ = c.Close() })
	}
	return c, err
}

func (s *secured) connect(t *testing.T, caller, address string) *grpc.ClientConn {
	security := insecure.NewCredentials()
	if files, ok := s.callers[caller]; ok {
		security = credentials.NewTLS(get(creds.Parse(files))(t).Client())
	} else if caller == "no-certificate" {
		security = credentials.NewTLS(&tls.Config{InsecureSkipVerify: true})
	}
	conn := get(grpc.NewClient(address, grpc.WithTransportCredentials(security)))(t)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// call sends one empty message, which is a valid encoding of any, and reads the answer to its end.
func call(ctx context.Context, conn *grpc.ClientConn, method string) error {
	bothWays := &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}
	stream, err := conn.NewStream(ctx, bothWays, "/flatdfs.v1."+method)
	if err == nil {
		_, _ = stream.SendMsg(new(emptypb.Empty)), stream.CloseSend() // if they fail, RecvMsg tells why
	}
	for err == nil {
		err = stream.RecvMsg(new(emptypb.Empty))
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

var directMethods = []string{"Blocks/Read", "Blocks/Write", "Blocks/Forward"}

func (s *secured) opensDirect(t *testing.T, caller, method string) bool {
	var dialer rpc.Dialer
	if files, ok := s.callers[caller]; ok {
		dialer.Credentials = get(creds.Parse(files))(t)
	}
	return dialer.OpensDirect(t.Context(), s.address["Blocks"], "/flatdfs.v1."+method)
}

func allMethods() (names []string) {
	protoregistry.GlobalFiles.RangeFilesByPackage("flatdfs.v1", func(file protoreflect.FileDescriptor) bool {
		for i := range file.Services().Len() {
			service := file.Services().Get(i)
			for j := range service.Methods().Len() {
				names = append(names, string(service.Name()+"/"+service.Methods().Get(j).Name()))
			}
		}
		return true
	})
	return names
}

func TestEveryCallByEveryCaller(t *testing.T) {
	s, methods := start(t), allMethods()
	if len(methods) != len(whoMayCall) {
		t.Errorf("the protocol has %d calls, and the table %d", len(methods), len(whoMayCall))
	}
	const strangers = "no-tls no-certificate expired foreign unknown-role"
	for _, caller := range strings.Fields(everybody + " " + tenants + " " + strangers) {
		role := strings.TrimPrefix(caller, "tenant-")
		for _, method := range methods {
			allowed, listed := whoMayCall[method]
			if !listed {
				t.Fatalf("%s is missing from the table", method)
			}
			service, _, _ := strings.Cut(method, "/")
			err := call(t.Context(), s.connect(t, caller, s.address[service]), method)
			ok := false
			switch code := status.Code(err); {
			case slices.Contains(strings.Fields(allowed), role):
				ok = code == codes.OK || code == codes.InvalidArgument ||
					code == codes.NotFound || code == codes.FailedPrecondition
			case slices.Contains(creds.Roles, creds.Role(role)):
				ok = code == codes.PermissionDenied
			default: // it gets no connection
				ok = code == codes.Unavailable
			}
			if !ok {
				t.Errorf("%s, which is for %q, answered %s with: %v", method, allowed, caller, err)
			}
			want := slices.Contains(directMethods, method) && slices.Contains(strings.Fields(allowed), role)
			if got := s.opensDirect(t, caller, method); got != want {
				t.Errorf("%s, which is for %q, gives %s a direct stream: %v", method, allowed, caller, got)
			}
		}
	}
}

func (s *secured) asker(t *testing.T, caller string) func(*wire.Request) *wire.Reply {
	stream := get(wire.NewMasterClient(s.connect(t, caller, s.address["Master"])).Calls(t.Context()))(t)
	return func(r *wire.Request) *wire.Reply {
		_ = stream.Send(&wire.CallBatch{Requests: []*wire.Request{r}})
		return get(stream.Recv())(t).Replies[0]
	}
}

var openSession = &wire.Request{Op: &wire.Request_OpenSession{OpenSession: new(wire.OpenSession)}}

func TestEveryRequestByEveryRole(t *testing.T) {
	s := start(t)
	ops, writer := new(wire.Request).ProtoReflect().Descriptor().Oneofs().ByName("op").Fields(), s.asker(t, "writer")
	for _, caller := range strings.Fields(everybody + " " + tenants) {
		ask, role := s.asker(t, caller), strings.TrimPrefix(caller, "tenant-")
		for i := range ops.Len() {
			allowed, listed := whoMayAsk[ops.Get(i).Name()]
			if !listed {
				t.Fatalf("%s is missing from the table", ops.Get(i).Name())
			}
			opened := writer(openSession) // not even a writer's session helps a reader
			r := &wire.Request{Session: opened.Session, SessionKey: opened.SessionKey, Sequence: 1}
			r.ProtoReflect().Mutable(ops.Get(i))
			refusal := ask(r).Error
			if (refusal.GetCode() == wire.Code_CODE_PERMISSION) == strings.Contains(allowed, role) {
				t.Errorf("%s, which is for %q, answered %s with: %v", ops.Get(i).Name(), allowed, caller, refusal)
			}
		}
	}
}

func TestAWriterStoresBlocksOnlyUnderItsOwnGrant(t *testing.T) {
	s := startWith(t, 2)
	grant := func(ask func(*wire.Request) *wire.Reply, session, key uint64) *wire.Reply {
		return ask(&wire.Request{
			Session: session, SessionKey: key, Sequence: 1,
			Op: &wire.Request_OpenGrant{OpenGrant: new(wire.OpenGrant)},
		})
	}
	me, other := s.asker(t, "writer"), s.asker(t, "writer")
	mySession, otherSession := me(openSession), other(openSession)
	mine := grant(me, mySession.Session, mySession.SessionKey)
	others := grant(other, otherSession.Session, otherSession.SessionKey)
	if stolen := grant(me, otherSession.Session, mySession.SessionKey); stolen.Grant != nil {
		t.Error("repeating another session's request gave away its grant")
	}

	first, permit := mine.Grant.FirstBlock, mine.Grant.Permits[0]
	head, elsewhere := mine.Sets[0].Replicas[0], mine.Sets[1].Replicas[0]
	forged := slices.Clone(permit)
	forged[len(forged)/2]++
	for _, c := range []struct {
		name   string
		to     *wire.Replica
		block  uint64
		permit []byte
		stored bool
	}{
		{"the first block", head, first, permit, true},
		{"the last block", head, first + uint64(mine.Grant.BlocksPerSet) - 1, permit, true},
		{"one more", head, first + uint64(mine.Grant.BlocksPerSet), permit, false},
		{"one before", head, first - 1, permit, false},
		{"another's block", head, others.Grant.FirstBlock, permit, false},
		{"another disk", elsewhere, first, permit, false},
		{"no permit", head, first + 1, nil, false},
		{"a forged permit", head, first + 1, forged, false},
	} {
		stream := get(wire.NewBlocksClient(s.connect(t, "writer", c.to.Address)).Write(t.Context()))(t)
		data := []byte("x")
		_ = stream.Send(&wire.WriteBatch{Requests: []*wire.WriteRequest{
			{Disk: c.to.Disk, Block: c.block, Permit: c.permit, Data: data, Sums: checksum.Units(data)},
		}})
		failures := get(stream.Recv())(t).Replies[0].Failures
		stored := len(failures) == 0
		if stored != c.stored || !stored && failures[0].Error.Code != wire.Code_CODE_PERMISSION {
			t.Errorf("%s: %v", c.name, failures)
		}
	}
}

func TestTheSDKNamesWhatIsWrongWithCredentials(t *testing.T) {
	s := start(t)
	s.callers["distrustful"] = get(creds.Issue(get(creds.NewAuthority())(t), creds.Admin, time.Now().Add(time.Hour)))(t)
	want := func(err error, text string) {
		t.Helper()
		if !errors.Is(err, fs.ErrPermission) || errors.Is(err, client.ErrUnknownOutcome) ||
			!strings.Contains(err.Error(), text) {
			t.Errorf("got %v, want a denial with %q", err, text)
		}
	}
	for caller, text := range map[string]string{
		"no-tls": "needs credentials", "expired": "expired certificate", "foreign": "unknown certificate authority",
		"unknown-role": "refuses these credentials", "distrustful": "its certificate is not trusted",
	} {
		_, err := s.sdk(t, caller)
		want(err, text)
	}
	reader, writer := get(s.sdk(t, "reader"))(t), get(s.sdk(t, "writer"))(t)
	want(reader.WriteFile(t.Context(), "/f", []byte("x")), `credentials of "writer"`)
	want(reader.Remove(t.Context(), "/f"), `credentials of "writer"`)
	want(writer.Backup(t.Context(), io.Discard), `credentials of "admin"`)
	_, err := writer.Drain(t.Context(), s.disks[0].ID)
	want(err, `credentials of "admin"`)

	open := get(localcluster.Start(t.Context(), localcluster.Config{
		Dir: t.TempDir(), Chunkservers: 1, DiskSize: 64 << 20,
	}))(t)
	defer open.Close()
	s.address["Master"] = open.Address()
	_, err = s.sdk(t, "admin")
	want(err, "runs without credentials")
}

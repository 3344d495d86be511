//go:build linux

package e2e

import (
	"context"
	"fmt"
	"net"
	"slices"
	"syscall"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// narrow returns a connection with a small flow-control window, so the server soon blocks if replies are not read.
func narrow(t testing.TB, address string) *grpc.ClientConn {
	conn, err := grpc.NewClient(address,
		grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithStaticStreamWindowSize(64<<10))
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func lookupOf(path string) *wire.CallBatch {
	lookup := &wire.Lookup{Path: []byte(path)}
	return &wire.CallBatch{Requests: []*wire.Request{{Op: &wire.Request_Lookup{Lookup: lookup}}}}
}

// lookUp opens a stream of calls, and makes one.
func lookUp(ctx context.Context, conn *grpc.ClientConn, path string) (wire.Master_CallsClient, *wire.Reply, error) {
	calls, err := wire.NewMasterClient(conn).Calls(ctx)
	if err != nil {
		return nil, nil, err
	}
	_ = calls.Send(lookupOf(path))
	replies, err := calls.Recv() // it also tells why a send failed
	if err != nil {
		return nil, nil, err
	}
	return calls, replies.Replies[0], nil
}

func listings(dir *wire.Reply, n int) []*wire.Request {
	return slices.Repeat([]*wire.Request{{Op: &wire.Request_List{List: &wire.List{Inode: dir.Entry.GetInode()}}}}, n)
}

const unreadCalls = 200

// askWithoutReading asks for many listings of a directory.
func askWithoutReading(ctx context.Context, conn *grpc.ClientConn, dir string) (wire.Master_CallsClient, error) {
	calls, reply, err := lookUp(ctx, conn, dir)
	if err != nil {
		return nil, err
	}
	return calls, calls.Send(&wire.CallBatch{Requests: listings(reply, unreadCalls)})
}

func TestCallersThatDoNotReadHoldUpNobodyAndAreCutOff(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 1, replicas: 1})
	ctx, cancel := context.WithTimeout(t.Context(), 80*time.Second)
	defer cancel()
	sdk := c.dial(client.WithPatience(0)) // so a call that stalls is not tried again
	files := sample{"/d", 1000, 10}.write(t, c.dial())
	large := sample{"/large", 1, 1e6}.write(t, c.dial())
	_, found, err := lookUp(ctx, narrow(t, c.masters[0].address), large.path(0))
	must(t, err)
	read := &wire.ReadRequest{
		Disk: found.Sets[0].Replicas[0].Disk, Block: found.Entry.Extents[0].Block, Length: 1 << 20,
	}

	var receivers []func() (replies int, err error)
	for range 12 {
		calls, err := askWithoutReading(ctx, narrow(t, c.masters[0].address), files.dir)
		must(t, err)
		reads, err := wire.NewBlocksClient(narrow(t, c.chunkservers[0].address)).Read(ctx)
		must(t, err)
		must(t, reads.Send(&wire.ReadBatch{Requests: slices.Repeat([]*wire.ReadRequest{read}, unreadCalls)}))
		receivers = append(receivers,
			func() (int, error) { r, err := calls.Recv(); return len(r.GetTags()), err },
			func() (int, error) { r, err := reads.Recv(); return len(r.GetTags()), err })
	}
	time.Sleep(2 * time.Second)
	_, err = sdk.Stat(ctx, files.dir)
	must(t, err)
	files.check(t, sdk)
	large.write(t, sdk).check(t, sdk)
	wantIn(t, c.run("ls", files.dir), "999")
	if testing.Short() {
		return
	}

	c.wantBoundedMemory()
	time.Sleep(26 * time.Second)
	for _, receive := range receivers {
		var err error
		for n, got := 0, 0; err == nil && got < unreadCalls; got += n {
			n, err = receive()
		}
		wantIn(t, fmt.Sprint(err), "cut off")
	}
}

func TestRequestsThatGrowWhenDecodedStayInTheBudget(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 1, replicas: 1})
	sample{"/d", 1000, 10}.write(t, c.dial())
	master := c.masters[0]
	extents := &wire.Request{Op: &wire.Request_Commit{Commit: &wire.Commit{
		Extents: slices.Repeat([]*wire.Extent{{}}, 740),
	}}}
	ids := &wire.Request{Op: &wire.Request_OpenGrant{OpenGrant: &wire.OpenGrant{Held: make([]uint64, 1_500_000)}}}
	before := residentMiB(master.cmd.Process.Pid)
	const streams = 24
	var sends []func() error
	conn := narrow(t, master.address)
	for i := range streams {
		calls, dir, err := lookUp(t.Context(), conn, "/d")
		must(t, err)
		// The listings, which are never read, make the rest wait.
		large := [][]*wire.Request{slices.Repeat([]*wire.Request{extents}, 800), {ids}}[i%2]
		requests := slices.Concat(listings(dir, 100), large)
		sends = append(sends, func() error { return calls.Send(&wire.CallBatch{Requests: requests}) })
	}
	for _, send := range sends {
		must(t, send())
	}
	time.Sleep(4 * time.Second)
	if after := peakMiB(master.cmd.Process.Pid); after-before > 128+3*streams {
		t.Fatalf("the master grew from %d to %d MiB", before, after)
	}
	sample{"/after", 10, 10}.write(t, c.dial())
}

func TestSparseFilesCostTheMasterOnlyTheirExtents(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 1, replicas: 1})
	sdk, master := c.dial(), c.masters[0]
	before := residentMiB(master.cmd.Process.Pid)
	const files, each = 256, 16
	for i := range files {
		f, err := sdk.Create(t.Context(), fmt.Sprint("/", i))
		must(t, err)
		for tib := range int64(each) {
			_, _ = f.WriteAt([]byte{1}, (tib+1)<<40-1<<20) // Close returns its error too
		}
		must(t, f.Close())
	}
	must(t, master.stop(syscall.SIGTERM))
	master.start()
	c.awaitDisks(1)
	if after := residentMiB(master.cmd.Process.Pid); after-before > 30 {
		t.Errorf("%d bytes made the master grow from %d to %d MiB", files*each, before, after)
	}
}

// deafMaster reports a real master's status, but never answers a call.
type deafMaster struct {
	wire.UnimplementedMasterServer
	real wire.MasterClient
}

func (deafMaster) Leader(context.Context, *wire.LeaderRequest) (*wire.LeaderResponse, error) {
	return &wire.LeaderResponse{IsLeader: true}, nil
}

func (m deafMaster) Status(ctx context.Context, r *wire.StatusRequest) (*wire.StatusResponse, error) {
	return m.real.Status(ctx, r)
}

func (deafMaster) Calls(stream wire.Master_CallsServer) error {
	<-stream.Context().Done()
	return nil
}

func TestStatusNoticesThatCallsGoUnanswered(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 1, replicas: 1})
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	server := grpc.NewServer()
	wire.RegisterMasterServer(server, deafMaster{real: wire.NewMasterClient(connect(t, c.masters[0]))})
	go func() { _ = server.Serve(listener) }()
	defer server.Stop()
	wantIn(t, c.fails("status", "--master", listener.Addr().String()), "neither read nor written", "answers no calls")
}

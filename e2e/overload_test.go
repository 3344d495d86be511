//go:build linux

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"testing"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/flatdfs/flatdfs/pkg/wire"
)

func (c *cluster) wantBoundedMemory() {
	for _, p := range append(c.chunkservers, c.masters...) {
		peak := peakMiB(p.cmd.Process.Pid)
		if c.t.Logf("%s: at most %d MiB resident", nameOf(p), peak); peak == 0 || peak > 400 {
			c.t.Fail()
		}
	}
}

func TestFarTooManyCallersAreSlowedDownInBoundedMemory(t *testing.T) {
	skipIfShort(t)
	c := startCluster(t, shape{chunkservers: 2, replicas: 2, diskSize: "4GiB"})
	data := bytes.Repeat([]byte("x"), 1<<20)
	var callers errgroup.Group
	for i := range 16 {
		sdk := c.dial()
		for j := range 1000 {
			name, data := fmt.Sprint("/", i, "/", j), data[:100]
			if j%25 == 0 {
				data = data[:1<<20]
			}
			callers.Go(func() error {
				err := sdk.WriteFile(t.Context(), name, data)
				if got, readErr := sdk.ReadFile(t.Context(), name); err == nil && !bytes.Equal(got, data) {
					err = errors.Join(readErr, errors.New(name+" differs"))
				}
				return err
			})
		}
	}
	must(t, callers.Wait())
	c.wantBoundedMemory()
}

// rawCodec sends bytes as they are.
type rawCodec struct{}

func (rawCodec) Name() string                  { return "proto" }
func (rawCodec) Marshal(v any) ([]byte, error) { return v.([]byte), nil }
func (rawCodec) Unmarshal([]byte, any) error   { return nil }

func connect(t *testing.T, p *process) *grpc.ClientConn {
	conn, err := grpc.NewClient(p.address, grpc.WithTransportCredentials(insecure.NewCredentials()))
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func TestMalformedRequestsAreRefusedAndHarmNobody(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 1, replicas: 1})
	tr := startTraffic(c, 1, 1)
	master, server := connect(t, c.masters[0]), connect(t, c.chunkservers[0])

	for method, conn := range map[string]*grpc.ClientConn{
		wire.Master_Calls_FullMethodName: master,
		wire.Blocks_Write_FullMethodName: server,
		wire.Blocks_Read_FullMethodName:  server,
	} {
		for name, message := range map[string][]byte{
			"oversized":      make([]byte, 8<<20),
			"cut short":      {0x0a, 0x7f, 1},
			"too many parts": bytes.Repeat([]byte{0x0a, 0}, 700_000),
		} {
			bothWays := &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}
			stream, err := conn.NewStream(t.Context(), bothWays, method, grpc.ForceCodec(rawCodec{}))
			must(t, err)
			if _ = stream.SendMsg(message); stream.RecvMsg(nil) == nil {
				t.Errorf("%s took a message that is %s", method, name)
			}
		}
	}

	calls, err := wire.NewMasterClient(master).Calls(t.Context())
	must(t, err)
	ask := func(r *wire.Request) *wire.Reply {
		must(t, calls.Send(&wire.CallBatch{Requests: []*wire.Request{r}}))
		replies, err := calls.Recv()
		must(t, err)
		return replies.Replies[0]
	}
	opened := ask(&wire.Request{Op: &wire.Request_OpenSession{OpenSession: &wire.OpenSession{}}})
	session := opened.Session
	commit := func(c *wire.Commit) *wire.Request {
		c.Path = []byte("/bad")
		return &wire.Request{Op: &wire.Request_Commit{Commit: c}}
	}
	for i, r := range []*wire.Request{
		{},
		{Op: &wire.Request_List{List: &wire.List{Inode: 1 << 31}}},
		{Op: &wire.Request_Extents{Extents: &wire.Extents{Inode: 3, Offset: -1}}},
		{Op: &wire.Request_Stage{Stage: &wire.Stage{
			Draft: 1, High: 8, Extents: []*wire.Extent{{Index: 1 << 60, Length: 1}},
		}}},
		commit(&wire.Commit{Size: -1, High: 8}),
		commit(&wire.Commit{Size: 1, Low: 300, High: 264}),
		commit(&wire.Commit{Size: 1, High: 8, Draft: 7}),
		// This block is under no grant.
		commit(&wire.Commit{Size: 1, High: 8, Extents: []*wire.Extent{{Block: session, Set: 1, Length: 1}}}),
	} {
		if r.Session, r.SessionKey, r.Sequence = session, opened.SessionKey, uint64(i+1); ask(r).Error == nil {
			t.Errorf("the master took %v", r)
		}
	}

	status, err := wire.NewMasterClient(master).Status(t.Context(), &wire.StatusRequest{})
	must(t, err)
	blocks, disk := wire.NewBlocksClient(server), status.Disks[0].Report.Disk
	writes, err := blocks.Write(t.Context())
	must(t, err)
	grant := ask(&wire.Request{
		Session: session, SessionKey: opened.SessionKey, Sequence: 100,
		Op: &wire.Request_OpenGrant{OpenGrant: &wire.OpenGrant{}},
	}).Grant
	for _, r := range []*wire.WriteRequest{
		{},
		{Disk: disk},
		{Disk: disk, Data: []byte("x"), Sums: []uint32{1}},
		{Disk: disk, Data: make([]byte, 1<<20+1)},
	} {
		r.Block, r.Permit = grant.FirstBlock, grant.Permits[0]
		must(t, writes.Send(&wire.WriteBatch{Requests: []*wire.WriteRequest{r}}))
		if replies, err := writes.Recv(); err != nil || len(replies.Replies[0].Failures) == 0 {
			t.Errorf("the chunkserver took a bad block of %d bytes (%v)", len(r.Data), err)
		}
	}
	if _, err := blocks.Drop(t.Context(), &wire.DropRequest{Disk: disk, Order: &wire.Order{Epoch: 1}}); err == nil {
		t.Error("the chunkserver took an order of an old epoch")
	}

	tr.awaitProgress()
	tr.verify(c)
	must(t, errors.Join(tr.errors...))
	c.wantBoundedMemory()
}

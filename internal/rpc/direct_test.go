package rpc

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"

	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// OpensDirect is for the tests of roles.
func (d Dialer) OpensDirect(ctx context.Context, address, method string) bool {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	_, err := d.openDirect(ctx, address, method, time.Minute)
	return err == nil
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// patterned answers each read with as many bytes as it asks for.
type patterned struct{ wire.UnimplementedBlocksServer }

func pattern(length uint32) []byte { return bytes.Repeat([]byte("pattern"), int(length))[:length] }

func (patterned) Read(stream wire.Blocks_ReadServer) error {
	for tag := uint64(0); ; {
		batch, err := stream.Recv()
		if err != nil {
			return err
		}
		replies := new(wire.ReadReplies)
		for _, r := range batch.Requests {
			replies.Tags, tag = append(replies.Tags, tag), tag+1
			replies.Replies = append(replies.Replies, &wire.ReadReply{Data: pattern(r.Length)})
		}
		if err := stream.Send(replies); err != nil {
			return err
		}
	}
}

func serve(t *testing.T, server interface {
	Serve(net.Listener) error
	Stop()
},
) (address string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(listener) })
	t.Cleanup(func() { server.Stop(); serving.Wait() })
	return listener.Addr().String()
}

func wantPatterns(t *testing.T, stream grpc.ClientStream) {
	for _, length := range []uint32{0, 1, largeBlock, linkBuffer + 1, maxSmallReplies, 1 << 20} {
		replies := new(wire.ReadReplies)
		check(t, stream.SendMsg(&wire.ReadBatch{Requests: []*wire.ReadRequest{{Length: 5}, {Length: length}}}))
		if check(t, stream.RecvMsg(replies)); !bytes.Equal(replies.Replies[1].Data, pattern(length)) {
			t.Errorf("%d bytes differ", length)
		}
	}
}

func TestOldAndNewEndsUnderstandEachOther(t *testing.T) {
	t.Parallel()
	authority, err := creds.NewAuthority()
	check(t, err)
	files, err := creds.Issue(authority, creds.Node, time.Now().Add(time.Hour))
	check(t, err)
	node, err := creds.Parse(files)
	check(t, err)
	for _, own := range []*creds.Credentials{nil, node} {
		ctx, dialer, method := t.Context(), Dialer{Credentials: own}, wire.Blocks_Read_FullMethodName
		onlyGRPC := NewServer(own)
		wire.RegisterBlocksServer(onlyGRPC, patterned{})
		oldServer, newServer := serve(t, onlyGRPC), serve(t, NewBlockServer(own, patterned{}))

		direct, err := dialer.openDirect(ctx, newServer, method, time.Minute)
		check(t, err)
		wantPatterns(t, direct)
		for _, address := range []string{oldServer, newServer} {
			channel, err := dialer.dial(address)
			check(t, err)
			t.Cleanup(func() { _ = channel.Close() })
			for _, client := range []grpc.ClientConnInterface{channel, preferDirect{channel, dialer, address}} {
				stream, err := wire.NewBlocksClient(client).Read(ctx)
				check(t, err)
				wantPatterns(t, stream)
			}
		}
	}
}

func TestAServerHangsUpOnAMessageThatIsTooLongAndWhenItStops(t *testing.T) {
	t.Parallel()
	server := NewBlockServer(nil, patterned{})
	address := serve(t, server)
	for _, provoke := range []func(net.Conn){
		func(c net.Conn) { _, _ = c.Write(binary.BigEndian.AppendUint32(nil, wire.MaxRequestSize+1)) },
		func(net.Conn) { server.Stop() },
	} {
		stream, err := Dialer{}.openDirect(t.Context(), address, wire.Blocks_Read_FullMethodName, time.Minute)
		check(t, err)
		provoke(stream.conn)
		if err := stream.RecvMsg(new(wire.ReadReplies)); !errors.Is(err, io.EOF) {
			t.Errorf("got %v", err)
		}
	}
}

func TestAMessageThatStopsHalfwayIsGivenUp(t *testing.T) {
	t.Parallel()
	near, far := net.Pipe()
	defer near.Close()
	go func() { _, _ = near.Write(append(binary.BigEndian.AppendUint32(nil, 100), "half"...)) }()
	l := newLink(far)
	stream := &directStream{link: l, conn: l, maxRecv: 100, patience: time.Millisecond}
	if err := stream.RecvMsg(new(wire.WriteBatch)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}

// FuzzDirect reads what a client has sent. No message may have more requests than a batch.
func FuzzDirect(f *testing.F) {
	f.Add([]byte(directGreeting + "\x01m\x00\x00\x00\x04\x0a\x02\x1a\x00"))
	f.Fuzz(func(t *testing.T, sent []byte) {
		l := newLink(rewound{from: bytes.NewReader(sent)})
		if method := readGreeting(l); method != "" && !bytes.HasPrefix(sent, []byte(directGreeting)) {
			t.Fatalf("%q is asked for without a greeting", method)
		}
		stream := &directStream{link: l, conn: l, maxRecv: 1 << 16}
		for batch := new(wire.WriteBatch); stream.RecvMsg(batch) == nil; batch.Reset() {
			if len(batch.Requests) > wire.MaxBatchCalls {
				t.Fatalf("a batch has %d requests", len(batch.Requests))
			}
		}
	})
}

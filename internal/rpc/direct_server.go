package rpc

import (
	"bytes"
	"context"
	"io"
	"net"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"

	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// BlockServer serves a chunkserver's RPCs, through gRPC and as direct streams.
type BlockServer struct {
	grpc    *grpc.Server
	service wire.BlocksServer
	life    context.Context //nolint:containedctx // until Stop
	stop    context.CancelFunc
	streams sync.WaitGroup
}

// NewBlockServer is NewServer for a chunkserver.
func NewBlockServer(own *creds.Credentials, service wire.BlocksServer) *BlockServer {
	s := &BlockServer{service: service}
	s.life, s.stop = context.WithCancel(context.Background())
	s.grpc = newServer(grpc.Creds(dispatcher{serverSecurity(own, creds.Reader), s}))
	wire.RegisterBlocksServer(s.grpc, service)
	return s
}

// Serve runs until Stop.
func (s *BlockServer) Serve(listener net.Listener) error { return Serve(s.grpc, listener) }

// Stop ends all connections, and waits for their handlers.
func (s *BlockServer) Stop() {
	s.stop()
	s.grpc.Stop() // it waits for the handshakes, so no stream begins afterwards
	s.streams.Wait()
}

// dispatcher takes a connection away from gRPC after the handshake, if its first byte begins a direct stream.
type dispatcher struct {
	credentials.TransportCredentials
	server *BlockServer
}

func (d dispatcher) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	l := newLink(raw)
	conn, info, err := d.TransportCredentials.ServerHandshake(l)
	if err != nil {
		return nil, nil, err
	}
	stream := &directStream{link: l, conn: conn, maxRecv: wire.MaxRequestSize, patience: sendStall}
	defer context.AfterFunc(d.server.life, stream.close)()
	first := make([]byte, 1)
	if _, err = io.ReadFull(conn, first); err != nil {
		stream.close()
		return nil, nil, err
	}
	whole := io.MultiReader(bytes.NewReader(first), conn)
	if first[0] != directGreeting[0] {
		return rewound{conn, whole}, info, nil
	}
	ctx := peer.NewContext(d.server.life, &peer.Peer{Addr: raw.RemoteAddr(), AuthInfo: info})
	method := readGreeting(whole) // under gRPC's time limit for a handshake
	_ = raw.SetDeadline(time.Time{})
	d.server.streams.Go(func() { d.server.serveDirect(ctx, stream, method) })
	return nil, nil, credentials.ErrConnDispatched
}

// rewound is a connection whose first bytes are read again.
type rewound struct {
	net.Conn
	from io.Reader
}

func (r rewound) Read(p []byte) (int, error) { return r.from.Read(p) }

// readGreeting returns the method that a client asks for, or "".
func readGreeting(r io.Reader) string {
	head := make([]byte, len(directGreeting)+1)
	if _, err := io.ReadFull(r, head); err != nil || !bytes.HasPrefix(head, []byte(directGreeting)) {
		return ""
	}
	method := make([]byte, head[len(directGreeting)])
	if _, err := io.ReadFull(r, method); err != nil {
		return ""
	}
	return string(method)
}

func (s *BlockServer) serveDirect(ctx context.Context, stream *directStream, method string) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream.ctx = ctx
	context.AfterFunc(ctx, stream.close)
	for _, desc := range wire.Blocks_ServiceDesc.Streams {
		if method != "/"+wire.Blocks_ServiceDesc.ServiceName+"/"+desc.StreamName || authorize(ctx, method) != nil {
			continue
		}
		if _, err := io.WriteString(stream.conn, directGreeting); err == nil {
			_ = cutOffStalled(s.service, stream, nil, desc.Handler)
		}
	}
}

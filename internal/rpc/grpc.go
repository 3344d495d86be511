// Package rpc sets up gRPC the same way for every client and server.
package rpc

import (
	"errors"
	"net"
	"syscall"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/experimental"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/status"

	"github.com/flatdfs/flatdfs/internal/buffer"
	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// gRPC's default windows and buffers are smaller than one block.
	streamWindow = 4 << 20
	// serverWindow is how much a caller can make a server buffer on a stream that the server is not reading.
	// gRPC widens the window for a message that is being read.
	serverWindow     = 512 << 10
	connectionWindow = 8 << 20
	socketBuffer     = 256 << 10
	maxStreams       = 64

	pingInterval = 10 * time.Second
	pingTimeout  = 20 * time.Second
)

// pool replaces gRPC's buffer pool, which has no size class that fits a block plus its header, and which
// zeroes every buffer.
var pool mem.BufferPool = bufferPool{}

type bufferPool struct{}

func (bufferPool) Get(size int) *[]byte { return buffer.Get(size) }
func (bufferPool) Put(b *[]byte)        { buffer.Put(b) }

// NewServer returns a server that checks each call against the caller's role, and whose Stop waits for its handlers.
func NewServer(own *creds.Credentials) *grpc.Server { return newServer(Admit(own, creds.Reader)) }

func newServer(admit grpc.ServerOption) *grpc.Server {
	return grpc.NewServer(
		admit,
		grpc.UnaryInterceptor(authorizeUnary),
		grpc.ChainStreamInterceptor(authorizeStream, cutOffStalled, decodeCallsInParts),
		grpc.ForceServerCodecV2(codec{}),
		grpc.MaxRecvMsgSize(wire.MaxRequestSize),
		grpc.MaxConcurrentStreams(maxStreams),
		grpc.StaticStreamWindowSize(serverWindow),
		grpc.StaticConnWindowSize(connectionWindow),
		grpc.ReadBufferSize(socketBuffer),
		grpc.WriteBufferSize(socketBuffer),
		experimental.BufferPool(pool),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: pingInterval, Timeout: pingTimeout}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{
			MinTime: pingInterval / 2, PermitWithoutStream: true,
		}),
		grpc.ConnectionTimeout(pingTimeout),
		grpc.WaitForHandlers(true),
	)
}

// Serve runs a server until it is stopped. It is no error if the server was stopped before Serve began.
func Serve(server *grpc.Server, listener net.Listener) error {
	if err := server.Serve(listener); !errors.Is(err, grpc.ErrServerStopped) {
		return err
	}
	return nil
}

// Reason returns the message of an error for users, without the prefix and code that gRPC adds.
func Reason(err error) string {
	if s, ok := errors.AsType[interface {
		error
		GRPCStatus() *status.Status
	}](err); ok {
		return s.GRPCStatus().Message()
	}
	return err.Error()
}

// Denied returns EACCES if a server refused a call for the caller's role, and otherwise nil.
func Denied(err error) error {
	if status.Code(err) == codes.PermissionDenied {
		return fserr.New(syscall.EACCES, "%s", Reason(err))
	}
	return nil
}

package rpc

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"syscall"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/experimental"
	"google.golang.org/grpc/keepalive"

	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Dialer says how servers are reached. The zero value uses plain TCP.
type Dialer struct {
	Credentials *creds.Credentials
	// Connect, if not nil, replaces TCP.
	Connect func(ctx context.Context, address string) (net.Conn, error)
}

func (d Dialer) security() credentials.TransportCredentials {
	if d.Credentials == nil {
		return insecure.NewCredentials()
	}
	return credentials.NewTLS(d.Credentials.Client())
}

func (d Dialer) connect(ctx context.Context, address string) (net.Conn, error) {
	if d.Connect != nil {
		return d.Connect(ctx, address)
	}
	return new(net.Dialer).DialContext(ctx, "tcp", address)
}

// dial returns a connection that is made when it is first used.
func (d Dialer) dial(address string) (*grpc.ClientConn, error) {
	return grpc.NewClient("passthrough:///"+address,
		grpc.WithTransportCredentials(d.security()),
		grpc.WithContextDialer(d.Connect),
		grpc.WithNoProxy(),
		grpc.WithDefaultCallOptions(grpc.ForceCodecV2(codec{}), grpc.MaxCallRecvMsgSize(wire.MaxReplySize)),
		grpc.WithStaticStreamWindowSize(streamWindow),
		grpc.WithStaticConnWindowSize(connectionWindow),
		grpc.WithReadBufferSize(socketBuffer),
		grpc.WithWriteBufferSize(socketBuffer),
		experimental.WithBufferPool(pool),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: pingInterval, Timeout: pingTimeout}),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff: backoff.Config{
				BaseDelay: 20 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: 250 * time.Millisecond,
			},
			MinConnectTimeout: 5 * time.Second,
		}),
	)
}

// Refused is an EACCES that says which side does not trust the other.
type Refused struct{ error }

func (r Refused) Unwrap() error { return r.error }

func refused(format string, args ...any) error {
	return Refused{fserr.New(syscall.EACCES, format, args...)}
}

// Refusal finds out whether credentials, or their absence, are why a server cannot be reached. It returns a
// Refused if so, and otherwise nil. It makes a TLS handshake of its own, because gRPC reports all such
// failures alike.
func (d Dialer) Refusal(ctx context.Context, address string) error {
	raw, err := d.connect(ctx, address)
	if err != nil {
		return nil
	}
	defer raw.Close()
	defer context.AfterFunc(ctx, func() { _ = raw.Close() })()
	// Without credentials no authority is trusted, so any server with TLS fails verification.
	cfg := &tls.Config{ServerName: creds.ServerName, RootCAs: x509.NewCertPool()}
	if d.Credentials != nil {
		cfg = d.Credentials.Client()
	}
	// Read one byte, since a gRPC server speaks first. In TLS 1.3 the client also learns only on its first
	// read that the server has rejected its certificate.
	_, err = tls.Client(raw, cfg).Read(make([]byte, 1))
	_, isPlain := errors.AsType[tls.RecordHeaderError](err)
	_, hasTLS := errors.AsType[*tls.CertificateVerificationError](err)
	alert, _ := errors.AsType[*net.OpError](err)
	switch {
	case d.Credentials == nil && hasTLS:
		return refused("%s needs credentials; give their folder with --certs, or client.WithCerts", address)
	case d.Credentials == nil:
		return nil
	case isPlain:
		return refused("%s runs without credentials; start it with --certs, or connect without them", address)
	case errors.Is(err, creds.ErrUntrusted):
		return refused("%s: %v; use credentials of that cluster, and renew the server's if they have expired",
			address, err)
	case alert != nil && alert.Op == "remote error":
		return refused("%s refuses these credentials (%v); use that cluster's, of a role that it admits, "+
			"and renew them if they have expired", address, alert.Err)
	}
	return nil
}

package client

import (
	"context"
	"net"
	"time"

	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/rpc"
)

// An Option configures a Client.
type Option func(*settings) error

type settings struct {
	patience time.Duration
	dialer   rpc.Dialer
}

// WithPatience sets how long a call keeps trying while servers fail, before it
// returns ErrUnavailable. The default is 30 seconds. A context can end it sooner.
func WithPatience(d time.Duration) Option {
	return func(s *settings) error {
		s.patience = d
		return nil
	}
}

// WithCerts connects with mutual TLS. The folder holds ca.crt, tls.crt and tls.key, as a
// mounted Kubernetes TLS Secret does, and is read again when it changes. With "" there is no TLS.
//
// A call that the certificate's role does not allow fails with fs.ErrPermission, and
// so does Dial if the cluster and the client do not trust each other.
func WithCerts(dir string) Option {
	return func(s *settings) (err error) {
		s.dialer.Credentials, err = creds.Load(dir)
		return err
	}
}

// WithCertsPEM is WithCerts for the contents of those three files.
func WithCertsPEM(caCrt, tlsCrt, tlsKey []byte) Option {
	return func(s *settings) (err error) {
		s.dialer.Credentials, err = creds.Parse(creds.PEM{Authority: caCrt, Certificate: tlsCrt, Key: tlsKey})
		return err
	}
}

// WithDialer makes every connection, to masters and to chunkservers, with dial in place of TCP.
// It is for reaching a cluster through a tunnel. TLS runs on top of it.
func WithDialer(dial func(ctx context.Context, address string) (net.Conn, error)) Option {
	return func(s *settings) error {
		s.dialer.Connect = dial
		return nil
	}
}

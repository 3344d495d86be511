package creds

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"
)

// ServerName is the DNS name in every server's certificate. Addresses change too often to be verified.
const ServerName = "flatdfs"

// ErrUntrusted marks a peer's certificate that this side refuses.
var ErrUntrusted = errors.New("its certificate is not trusted")

var http2 = []string{"h2"}

// Client returns the settings for connections to FlatDFS's own servers.
func (c *Credentials) Client() *tls.Config { return c.client(ServerName, Node) }

// ClientOf returns the settings for connections to a server of another kind, which is verified by its host name.
func (c *Credentials) ClientOf(host string) *tls.Config { return c.client(host, "") }

func (c *Credentials) client(name string, role Role) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS12, NextProtos: http2, ServerName: name,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			return &c.current().pair, nil
		},
		// Package tls would verify against a fixed set of authorities, but ours can be reloaded. So its
		// verification is turned off, and VerifyConnection does the same with the current set.
		InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			if _, err := c.current().verify(state.PeerCertificates, name, x509.ExtKeyUsageServerAuth); err != nil {
				return fmt.Errorf("%w: %w", ErrUntrusted, err)
			}
			if got := RoleOf(state.PeerCertificates[0]); role != "" && got != role {
				return fmt.Errorf("%w: it is that of %q, not of %q", ErrUntrusted, got, role)
			}
			return nil
		},
	}
}

// Server returns the settings of a server that admits a role and those above it.
func (c *Credentials) Server(least Role) *tls.Config {
	return &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		s := c.current()
		return &tls.Config{
			MinVersion: tls.VersionTLS13, NextProtos: http2, SessionTicketsDisabled: true,
			Certificates: []tls.Certificate{s.pair}, ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: s.roots,
			VerifyConnection: func(state tls.ConnectionState) error {
				if role := RoleOf(state.PeerCertificates[0]); !role.Covers(least) {
					return fmt.Errorf("%w: the role %q is not admitted here", ErrUntrusted, role)
				}
				return nil
			},
		}, nil
	}}
}

// Recheck returns a function that reports whether a client's certificate chain, which was accepted at the
// handshake, is still valid and trusted. The function is cheap until the credentials change or the chain
// expires.
func (c *Credentials) Recheck(chain []*x509.Certificate) func() bool {
	var checked *snapshot
	var until time.Time
	return func() bool {
		if s := c.current(); s != checked || time.Now().After(until) {
			end, err := s.verify(chain, "", x509.ExtKeyUsageClientAuth)
			if err != nil {
				return false
			}
			checked, until = s, end.NotAfter
		}
		return true
	}
}

// verify checks a chain against the trusted authorities. It returns the certificate that expires first on the
// path from the leaf to the authority.
func (s *snapshot) verify(chain []*x509.Certificate, name string, usage x509.ExtKeyUsage) (*x509.Certificate, error) {
	between := x509.NewCertPool()
	for _, cert := range chain[1:] {
		between.AddCert(cert)
	}
	paths, err := chain[0].Verify(x509.VerifyOptions{
		DNSName: name, Roots: s.roots, Intermediates: between, KeyUsages: []x509.ExtKeyUsage{usage},
	})
	if err != nil {
		return nil, err
	}
	return slices.MinFunc(paths[0], func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) }), nil
}

func (s *snapshot) chain() []*x509.Certificate {
	chain := []*x509.Certificate{s.pair.Leaf}
	for _, der := range s.pair.Certificate[1:] {
		if cert, err := x509.ParseCertificate(der); err == nil {
			chain = append(chain, cert)
		}
	}
	return chain
}

// Package creds loads the credentials of mutual TLS, and follows their changes.
//
// Credentials are a folder in the shape of a Kubernetes TLS Secret. The common
// name of the certificate is its holder's role; see Identity for that of a tenant.
package creds

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/flatdfs/flatdfs/internal/retry"
)

// The files in a folder of credentials.
const (
	AuthorityFile   = "ca.crt"
	CertificateFile = "tls.crt"
	KeyFile         = "tls.key"
)

// Role is what the holder of a certificate may do.
type Role string

// Each role may do all that the ones before it may.
const (
	Reader Role = "reader"
	Writer Role = "writer"
	Admin  Role = "admin"
	Node   Role = "node"
)

// Roles lists all of them, the weakest first.
var Roles = []Role{Reader, Writer, Admin, Node}

var ranks = map[Role]int{Reader: 1, Writer: 2, Admin: 3, Node: 4}

// Covers reports whether r may do what other may.
func (r Role) Covers(other Role) bool { return ranks[other] > 0 && ranks[r] >= ranks[other] }

// RoleOf returns the role that a certificate claims.
func RoleOf(cert *x509.Certificate) Role { return IdentityOf(cert).Role }

// PEM is the contents of the three files.
type PEM struct{ Authority, Certificate, Key []byte }

func (p PEM) equal(q PEM) bool {
	return bytes.Equal(p.Authority, q.Authority) &&
		bytes.Equal(p.Certificate, q.Certificate) &&
		bytes.Equal(p.Key, q.Key)
}

// RereadInterval is how often a folder is read again while it is in use.
const RereadInterval = time.Second

// Credentials are a certificate, and the authorities that its holder trusts. A nil one means no TLS.
type Credentials struct {
	dir    string // empty if they came from memory
	server bool

	mu      sync.Mutex
	loaded  *snapshot
	readAt  time.Time
	failure error // of the last reading
}

// snapshot is one version of the credentials, parsed. It is immutable.
type snapshot struct {
	PEM
	pair  tls.Certificate
	roots *x509.CertPool
	// endsFirst is the certificate in the chain that expires first: the holder's own, or an authority's.
	endsFirst *x509.Certificate
}

// Load reads a folder. It returns nil for "".
func Load(dir string) (*Credentials, error) { return (&Credentials{dir: dir}).load() }

// LoadNode is Load for a server.
func LoadNode(dir string) (*Credentials, error) { return (&Credentials{dir: dir, server: true}).load() }

func (c *Credentials) load() (*Credentials, error) {
	if c.dir == "" || c.current() == nil {
		return nil, c.failure
	}
	return c, nil
}

// fitsServer rejects a certificate with which a server would start, but which no client would accept.
func (s *snapshot) fitsServer() error {
	if role := RoleOf(s.pair.Leaf); role != Node {
		return fmt.Errorf("it holds the credentials of %q, and a server needs those of %q", role, Node)
	}
	if err := s.pair.Leaf.VerifyHostname(ServerName); err != nil {
		return fmt.Errorf("a server's certificate must list the DNS name %q: %w", ServerName, err)
	}
	return nil
}

// Parse takes credentials that are in memory.
func Parse(files PEM) (*Credentials, error) {
	s, err := parse(files)
	if err != nil {
		return nil, fmt.Errorf("unusable credentials: %w", err)
	}
	return &Credentials{loaded: s}, nil
}

func parse(files PEM) (*snapshot, error) {
	s := &snapshot{PEM: files, roots: x509.NewCertPool()}
	if !s.roots.AppendCertsFromPEM(files.Authority) {
		return nil, errors.New(AuthorityFile + " holds no certificate")
	}
	var err error
	if s.pair, err = tls.X509KeyPair(files.Certificate, files.Key); err != nil {
		return nil, err
	}
	if s.endsFirst, err = s.verify(s.chain(), "", x509.ExtKeyUsageAny); err != nil {
		// Load it all the same: the handshake with a peer will report what is wrong.
		s.endsFirst = s.pair.Leaf
	}
	return s, nil
}

func readFolder(dir string) (files PEM, err error) {
	read := func(name string) (data []byte) {
		if err == nil {
			data, err = os.ReadFile(filepath.Join(dir, name))
		}
		return data
	}
	files = PEM{read(AuthorityFile), read(CertificateFile), read(KeyFile)}
	return files, err
}

// current returns the credentials to use, and rereads the folder if that is due. While the folder is
// unusable, as it is in the middle of an update, it returns the last good ones.
func (c *Credentials) current() *snapshot {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.dir == "" || time.Since(c.readAt) < RereadInterval {
		return c.loaded
	}
	files, err := readFolder(c.dir)
	if err == nil && (c.loaded == nil || !files.equal(c.loaded.PEM)) {
		var s *snapshot
		if s, err = parse(files); err == nil && c.server {
			err = s.fitsServer()
		}
		if err == nil {
			c.loaded = s
		}
	}
	if c.readAt, c.failure = time.Now(), nil; err != nil {
		c.failure = fmt.Errorf("unusable credentials in %s: %s; "+
			"give a folder with %s, %s and %s, as made by: flatdfs certs",
			c.dir, err.Error(), AuthorityFile, CertificateFile, KeyFile)
	}
	return c.loaded
}

// Path returns where one of the files is.
func (c *Credentials) Path(file string) string { return filepath.Join(c.dir, file) }

// IsWhole reports whether the files in the folder match the loaded credentials right now, which means that no
// update is half done.
func (c *Credentials) IsWhole() bool {
	files, err := readFolder(c.dir)
	return err == nil && files.equal(c.current().PEM)
}

// Authorities returns the contents of AuthorityFile.
func (c *Credentials) Authorities() string { return string(c.current().Authority) }

// Expiry returns when the certificate or its authority expires, whichever is first, and whether that is soon.
func (c *Credentials) Expiry() (at time.Time, soon bool) {
	first := c.current().endsFirst
	// Issuers of short-lived certificates renew them when a third of their life is left, so warn only at a quarter.
	const warnBefore = 90 * 24 * time.Hour
	return first.NotAfter, time.Until(first.NotAfter) < min(warnBefore, first.NotAfter.Sub(first.NotBefore)/4)
}

// Watch logs until ctx ends: each reload, a folder that stays unusable, and once a day a certificate that
// expires soon.
func (c *Credentials) Watch(ctx context.Context, log *slog.Logger) {
	if c == nil {
		return
	}
	var warnedAt time.Time
	for last, broken := c.current(), 0; ctx.Err() == nil; _ = retry.Sleep(ctx, RereadInterval) {
		if s := c.current(); s != last {
			log.Info("credentials were reloaded", "folder", c.dir, "expires", s.pair.Leaf.NotAfter)
			last, warnedAt = s, time.Time{}
		}
		c.mu.Lock()
		failure := c.failure
		c.mu.Unlock()
		if broken++; failure == nil {
			broken = 0
		} else if broken == 3 { // warn once, and not for an update that is merely under way
			log.Warn("keeping the credentials that were loaded before", "reason", failure)
		}
		if at, soon := c.Expiry(); soon && time.Since(warnedAt) > 24*time.Hour {
			warnedAt = time.Now()
			log.Warn("credentials expire soon, and nothing connects after that; renew them with: flatdfs certs",
				"folder", c.dir, "expires", at)
		}
	}
}

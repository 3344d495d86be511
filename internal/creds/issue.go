package creds

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"time"
)

const (
	// DefaultLife is how long a role's certificate lasts.
	DefaultLife = 5 * 365 * 24 * time.Hour
	// MaxLife is how long an authority lasts, and so anything that it signs.
	MaxLife = 6 * DefaultLife
	// clockSkew lets a new certificate work on a machine whose clock is behind.
	clockSkew = time.Hour

	// AuthorityName is the name under which a Store keeps the authority, beside the roles.
	AuthorityName = "authority"
)

// NewAuthority returns an authority's own credentials, from which Issue makes the others.
func NewAuthority() (PEM, error) {
	own, err := sign(nil, &x509.Certificate{
		Subject:   pkix.Name{CommonName: "FlatDFS authority " + rand.Text()[:8]},
		NotBefore: time.Now().Add(-clockSkew), NotAfter: time.Now().Add(MaxLife),
		IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign,
	})
	own.Authority = own.Certificate
	return own, err
}

// Issue makes credentials for a role, signed by the authority. They trust the same authorities as it does.
func Issue(authority PEM, role Role, until time.Time) (PEM, error) {
	return IssueTo(authority, Identity{Role: role}, until)
}

// IssueTo is Issue for an identity, which may be that of a tenant.
func IssueTo(authority PEM, id Identity, until time.Time) (PEM, error) {
	if err := id.Check(); err != nil {
		return PEM{}, err
	}
	signer, err := parse(authority)
	if err != nil {
		return PEM{}, fmt.Errorf("unusable authority: %w", err)
	}
	template := &x509.Certificate{
		NotBefore: time.Now().Add(-clockSkew), NotAfter: until,
		BasicConstraintsValid: true, KeyUsage: x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}
	if id.describe(template); id.Role == Node {
		template.DNSNames = []string{ServerName}
		template.ExtKeyUsage = append(template.ExtKeyUsage, x509.ExtKeyUsageServerAuth)
	}
	issued, err := sign(signer, template)
	issued.Authority = authority.Authority
	return issued, err
}

// sign makes a key and its certificate, which signs itself if there is no signer.
func sign(signer *snapshot, template *x509.Certificate) (PEM, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return PEM{}, err
	}
	if signer == nil {
		signer = new(snapshot)
		signer.pair.Leaf, signer.pair.PrivateKey = template, key
	}
	cert, certErr := x509.CreateCertificate(
		rand.Reader, template, signer.pair.Leaf, key.Public(), signer.pair.PrivateKey)
	secret, keyErr := x509.MarshalPKCS8PrivateKey(key)
	return PEM{
		Certificate: pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}),
		Key:         pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: secret}),
	}, errors.Join(certErr, keyErr)
}

// Store keeps credentials by name: in folders, or in Secrets.
type Store interface {
	// Get fails with fs.ErrNotExist if the store has no credentials of that name.
	Get(ctx context.Context, name string) (PEM, error)
	// Create fails if the name already exists, and Replace fails if it does not.
	Create(ctx context.Context, name string, files PEM) error
	Replace(ctx context.Context, name string, files PEM) error
}

// Outcome is what was done for one role or tenant.
type Outcome struct {
	Role    Role      `json:"role"`
	Name    string    `json:"name,omitempty"` // of a tenant
	Root    string    `json:"root,omitempty"`
	Action  string    `json:"action"` // made, renewed or kept; for a tenant also reissued
	Expires time.Time `json:"expires"`
}

// Ensure makes the credentials that a store lacks, and renews those in the last third
// of their life, or all if asked to. It never replaces the authority, and can be repeated after any failure.
func Ensure(ctx context.Context, store Store, life time.Duration, renewAll bool) ([]Outcome, error) {
	outcomes, anyExist := make([]Outcome, len(Roles)), false
	for i, role := range Roles {
		outcomes[i] = Outcome{Role: role, Action: "made"}
		files, err := store.Get(ctx, string(role))
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			return nil, err
		}
		outcomes[i].Action, anyExist = "renewed", true
		if s, err := parse(files); err == nil && !renewAll && !isDue(s.pair.Leaf) {
			outcomes[i].Action, outcomes[i].Expires = "kept", s.pair.Leaf.NotAfter
		}
	}
	var authority PEM
	for i := range outcomes {
		o, put := &outcomes[i], store.Create
		switch o.Action {
		case "kept":
			continue
		case "renewed":
			put = store.Replace
		}
		var err error
		if authority.Key == nil {
			if authority, err = findAuthority(ctx, store, !anyExist); err != nil {
				return nil, err
			}
		}
		o.Expires = time.Now().Add(life).UTC().Truncate(time.Second)
		files, err := Issue(authority, o.Role, o.Expires)
		if err == nil {
			err = put(ctx, string(o.Role), files)
		}
		if err != nil {
			return nil, err
		}
	}
	return outcomes, nil
}

// isDue reports whether a certificate is in the last third of its life.
func isDue(cert *x509.Certificate) bool {
	return time.Until(cert.NotAfter) <= cert.NotAfter.Sub(cert.NotBefore)/3
}

func findAuthority(ctx context.Context, store Store, mayCreate bool) (PEM, error) {
	authority, err := store.Get(ctx, AuthorityName)
	switch {
	case !errors.Is(err, fs.ErrNotExist):
		return authority, err
	case !mayCreate:
		return PEM{}, fmt.Errorf("the authority that signed the present credentials is gone (%w); "+
			"put it back, or remove them all to start over", err)
	}
	if authority, err = NewAuthority(); err != nil {
		return PEM{}, err
	}
	return authority, store.Create(ctx, AuthorityName, authority)
}

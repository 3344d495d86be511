package creds

import (
	"crypto/x509"
	"fmt"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/flatdfs/flatdfs/pkg/wire"
)

// A tenant's certificate has the common name tenant-reader or tenant-writer, and its root in a URI such as
// flatdfs:///teams/a. A release that knows no tenants thus finds no role in it and refuses it, where
// it would have given a plain "writer" the whole file system.
const (
	tenantPrefix = "tenant-"
	rootScheme   = "flatdfs"
)

// Identity is who the holder of a certificate is. The zero value may do nothing.
type Identity struct {
	Role Role
	// Root is the directory that a tenant sees as "/". It is empty for anybody else.
	Root string
}

// Check returns why no certificate can have this identity.
func (id Identity) Check() error {
	if id.Root == "" {
		return nil
	}
	tooLong := func(name string) bool { return len(name) > wire.MaxNameLength }
	switch {
	case id.Role != Reader && id.Role != Writer:
		return fmt.Errorf("a tenant can be a %q or a %q, not %q", Reader, Writer, id.Role)
	case !path.IsAbs(id.Root) || path.Clean(id.Root) != id.Root || strings.Contains(id.Root, "\x00"):
		return fmt.Errorf("a tenant's root must be a plain path from the root, such as /teams/a, not %q", id.Root)
	case len(id.Root) > wire.MaxPathLength || slices.ContainsFunc(strings.Split(id.Root, "/"), tooLong):
		return fmt.Errorf("a tenant's root may have %d bytes, and %d in each name",
			wire.MaxPathLength, wire.MaxNameLength)
	}
	return nil
}

// describe writes the identity into a certificate that is about to be signed.
func (id Identity) describe(template *x509.Certificate) {
	if template.Subject.CommonName = string(id.Role); id.Root != "" {
		template.Subject.CommonName = tenantPrefix + string(id.Role)
		template.URIs = []*url.URL{{Scheme: rootScheme, Path: id.Root}}
	}
}

// IdentityOf returns what a certificate claims. If it is not clearly a
// tenant's or clearly not, as with a root but a plain role, it claims nothing.
func IdentityOf(cert *x509.Certificate) Identity {
	role, isTenant := strings.CutPrefix(cert.Subject.CommonName, tenantPrefix)
	roots := slices.DeleteFunc(slices.Clone(cert.URIs), func(u *url.URL) bool { return u.Scheme != rootScheme })
	if !isTenant && len(roots) == 0 {
		return Identity{Role: Role(role)}
	}
	if !isTenant || len(roots) != 1 || !isOnlyPath(roots[0]) {
		return Identity{}
	}
	if id := (Identity{Role(role), roots[0].Path}); id.Root != "" && id.Check() == nil {
		return id
	}
	return Identity{}
}

// isOnlyPath is false of a root that was written into a URI without escaping, and so would be cut short.
func isOnlyPath(u *url.URL) bool {
	return u.Host+u.RawQuery+u.Fragment == "" && u.User == nil && !u.ForceQuery
}

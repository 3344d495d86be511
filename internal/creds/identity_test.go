package creds

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestAnyRootSurvivesInACertificate(t *testing.T) {
	authority, _ := NewAuthority()
	for _, root := range []string{
		"/", "/teams/a", "/a b/ c ", "/100%", "/%2F/%2e%2e", "/a?b=c", "/a#b", "/a+b:c@d;e", "/größe", "/\xff\xfe",
		"/a\nb", `/a\b`, "/...", "/*", strings.Repeat("/"+strings.Repeat("\xff", 255), 15),
	} {
		want := Identity{Writer, root}
		files, err := IssueTo(authority, want, time.Now().Add(day))
		if err != nil {
			t.Fatalf("%q: %v", root, err)
		}
		s, err := parse(files)
		if err != nil {
			t.Fatalf("%q: %v", root, err)
		}
		if got := IdentityOf(s.pair.Leaf); got != want {
			t.Errorf("%q comes back as %q", want, got)
		}
		if name := s.pair.Leaf.Subject.CommonName; slices.Contains(Roles, Role(name)) {
			t.Errorf("a release without tenants would take this for a %s of everything", name)
		}
	}
}

func TestNoCertificateIsIssuedForAnUnclearIdentity(t *testing.T) {
	authority, _ := NewAuthority()
	for _, id := range []Identity{
		{Admin, "/a"}, {Node, "/a"}, {"", "/a"},
		{Reader, "a"}, {Reader, "/a/"}, {Reader, "//a"}, {Reader, "/a/../b"}, {Reader, "/a/."}, {Reader, "/a\x00"},
		{Reader, "/" + strings.Repeat("a", 256)}, {Reader, strings.Repeat("/a", 2049)},
	} {
		if _, err := IssueTo(authority, id, time.Now().Add(day)); err == nil {
			t.Errorf("%.40q was issued", id)
		}
	}
}

func TestAnAmbiguousCertificateHasNoRole(t *testing.T) {
	for claim, want := range map[string]Identity{ // the common name, and the URIs
		"writer":                                  {Role: Writer},
		"writer spiffe://a/b":                     {Role: Writer},
		"tenant-reader flatdfs:///a":              {Reader, "/a"},
		"tenant-writer spiffe://a/b flatdfs:///a": {Writer, "/a"},
		"writer flatdfs:///a":                     {},
		"node FLATDFS:///a":                       {},
		"tenant-writer":                           {},
		"tenant-writer spiffe:///a":               {},
		"tenant-writer flatdfs:///a flatdfs:///b": {},
		"tenant-writer flatdfs://":                {},
		"tenant-writer flatdfs:a":                 {},
		"tenant-writer flatdfs://teams/a":         {},
		"tenant-writer flatdfs:///a?b":            {},
		"tenant-writer flatdfs:///a#b":            {},
		"tenant-writer flatdfs:///a?":             {},
		"tenant-writer flatdfs://teams@/a":        {},
		"tenant-writer flatdfs:///a/../b":         {},
		"tenant-writer flatdfs:///a/%2e%2e":       {},
		"tenant-writer flatdfs:///a%00":           {},
		"tenant-admin flatdfs:///a":               {},
		"tenant-node flatdfs:///":                 {},
		"tenant-tenant-writer flatdfs:///a":       {},
	} {
		words := strings.Fields(claim)
		cert := &x509.Certificate{Subject: pkix.Name{CommonName: words[0]}}
		for _, word := range words[1:] {
			u, err := url.Parse(word)
			if err != nil {
				t.Fatal(err)
			}
			cert.URIs = append(cert.URIs, u)
		}
		if got := IdentityOf(cert); got != want {
			t.Errorf("%s: got %q, want %q", claim, got, want)
		}
	}
}

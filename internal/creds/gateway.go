package creds

import (
	"context"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"slices"
	"time"
)

// GatewayName is the name under which a Store keeps the certificate that the S3 gateway shows its clients.
const GatewayName = "s3"

// Gateway is the host names and addresses at which clients reach it. Its certificate has no role in the cluster.
type Gateway []string

// Ensure makes or renews the certificate, as the function Ensure does those of the roles. The authority must exist.
func (hosts Gateway) Ensure(ctx context.Context, store Store, life time.Duration, renew bool) (Outcome, error) {
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: "FlatDFS S3 gateway"}, BasicConstraintsValid: true,
		NotBefore: time.Now().Add(-clockSkew), NotAfter: time.Now().Add(life).UTC().Truncate(time.Second),
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}
	for _, host := range hosts {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	if template.VerifyHostname(ServerName) == nil {
		return Outcome{}, fmt.Errorf("the name %q is that of the cluster's own servers; choose another", ServerName)
	}
	o, put := Outcome{Name: GatewayName, Action: "renewed", Expires: template.NotAfter}, store.Replace
	files, err := store.Get(ctx, GatewayName)
	if errors.Is(err, fs.ErrNotExist) {
		o.Action, put = "made", store.Create
	} else if err != nil {
		return o, err
	} else if old, err := parse(files); err == nil && !renew && !isDue(old.pair.Leaf) &&
		slices.Equal(old.pair.Leaf.DNSNames, template.DNSNames) &&
		slices.EqualFunc(old.pair.Leaf.IPAddresses, template.IPAddresses, net.IP.Equal) {
		return Outcome{Name: GatewayName, Action: "kept", Expires: old.pair.Leaf.NotAfter}, nil
	}
	authority, err := findAuthority(ctx, store, false)
	if err != nil {
		return o, err
	}
	signer, err := parse(authority)
	if err == nil {
		files, err = sign(signer, template)
	}
	if files.Authority = authority.Authority; err != nil {
		return o, err
	}
	return o, put(ctx, GatewayName, files)
}

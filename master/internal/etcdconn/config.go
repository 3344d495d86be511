package etcdconn

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"

	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/rpc"
)

// Config says how etcd is reached.
type Config struct {
	// Members are all host:port, all http://host:port, or all https://host:port.
	Members []string
	// Own are the cluster's credentials, used for members written as host:port. Foreign are those of a
	// separately managed etcd, used for members written with https://. Either may be nil.
	Own, Foreign *creds.Credentials
	// QuotaBytes, if not zero, is the quota to assume for an etcd that reports none, or reports a larger one.
	QuotaBytes int64
	// Log defaults to slog.Default().
	Log *slog.Logger
}

// minQuota leaves room for a few of the largest transactions.
const minQuota = 16 << 20

func scheme(member string) string {
	if scheme, _, ok := strings.Cut(member, "://"); ok {
		return scheme
	}
	return ""
}

// Check rejects settings that cannot work.
func (cfg Config) Check() error {
	if len(cfg.Members) == 0 {
		return errors.New("a master needs the address of etcd")
	}
	if cfg.QuotaBytes != 0 && cfg.QuotaBytes < minQuota {
		return errors.New("--etcd-quota must be 16MiB or more")
	}
	for _, m := range cfg.Members {
		switch s := scheme(m); {
		case s != scheme(cfg.Members[0]) || s != "" && s != "http" && s != "https":
			return errors.New("write all members of etcd alike: " +
				"as host:port, as http://host:port or as https://host:port")
		case s == "https" && cfg.Foreign == nil:
			return fmt.Errorf("%s needs credentials; give their folder with --etcd-certs", m)
		case s != "https" && cfg.Foreign != nil:
			return fmt.Errorf("--etcd-certs is for members written with https://, and %s is not", m)
		}
	}
	return nil
}

func (cfg Config) client(members ...string) (*clientv3.Client, error) {
	c := clientv3.Config{
		Endpoints: members,
		Logger:    zap.NewNop(),
		DialOptions: []grpc.DialOption{grpc.WithNoProxy(), grpc.WithConnectParams(grpc.ConnectParams{
			Backoff: backoff.Config{
				BaseDelay: 50 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: 500 * time.Millisecond,
			},
			MinConnectTimeout: 2 * time.Second,
		})},
		DialKeepAliveTime:    10 * time.Second,
		DialKeepAliveTimeout: 3 * time.Second,
	}
	switch s := scheme(members[0]); {
	case s == "https":
		security := byHostName{credentials.NewTLS(nil), cfg.Foreign}
		c.DialOptions = append(c.DialOptions, grpc.WithTransportCredentials(security))
	case s == "" && cfg.Own != nil:
		c.DialOptions = append(c.DialOptions, grpc.WithTransportCredentials(credentials.NewTLS(cfg.Own.Client())))
	}
	return clientv3.New(c)
}

// byHostName verifies each member's certificate against the host name by which that member was dialled.
type byHostName struct {
	credentials.TransportCredentials
	own *creds.Credentials
}

func (b byHostName) ClientHandshake(
	ctx context.Context, member string, raw net.Conn,
) (net.Conn, credentials.AuthInfo, error) {
	host, _, err := net.SplitHostPort(member)
	if err != nil {
		return nil, nil, err
	}
	return credentials.NewTLS(b.own.ClientOf(host)).ClientHandshake(ctx, member, raw)
}

func (b byHostName) Clone() credentials.TransportCredentials { return b }

// ExplainSilence returns an error that tells the user why etcd may not have answered, and what to do.
func (cfg Config) ExplainSilence(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	members := strings.Join(cfg.Members, ",")
	if scheme(cfg.Members[0]) != "" {
		return fmt.Errorf("no answer from etcd at %s; "+
			"check that it is up, and that --etcd-certs is what it expects", members)
	}
	if err := (rpc.Dialer{Credentials: cfg.Own}).Refusal(ctx, cfg.Members[0]); err != nil {
		return fmt.Errorf("etcd: %w", err)
	}
	return fmt.Errorf("no answer from etcd at %s; start one with: flatdfs etcd", members)
}

package etcdserver

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"
	"go.uber.org/zap"
	"google.golang.org/grpc"

	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/retry"
)

const joinTimeout = 3 * time.Second

func (cfg Config) peerURL(address string) string { return new(cfg.url(address)).String() }

// clientTLS is nil without credentials.
func (cfg Config) clientTLS() *tls.Config {
	if cfg.Credentials == nil {
		return nil
	}
	return cfg.Credentials.Client()
}

// dial returns a client of other members.
func (cfg Config) dial(urls []string) (*clientv3.Client, error) {
	return clientv3.New(clientv3.Config{
		Endpoints: urls, TLS: cfg.clientTLS(), Logger: zap.NewNop(), DialOptions: []grpc.DialOption{grpc.WithNoProxy()},
	})
}

// knownMember is one entry of the member list that a running peer serves at /members.
type knownMember struct {
	ID         uint64   `json:"id"`
	PeerURLs   []string `json:"peerURLs"`
	Name       string   `json:"name"`
	ClientURLs []string `json:"clientURLs"` // empty until it has run
}

// askPeers returns the members as the best-informed peer knows them, and the peers that did not answer.
func (cfg Config) askPeers(ctx context.Context) (members []knownMember, silent []string) {
	transport := &http.Transport{DisableKeepAlives: true, TLSClientConfig: cfg.clientTLS()}
	if transport.TLSClientConfig != nil {
		transport.TLSClientConfig.NextProtos = nil // peers speak HTTP/1
	}
	web := &http.Client{Timeout: time.Second, Transport: transport}
	for _, peer := range cfg.Peers {
		if peer == cfg.PeerAdvertise {
			continue
		}
		if known, err := askPeer(ctx, web, cfg.peerURL(peer)); err != nil {
			silent = append(silent, fmt.Sprintf("%s (%v)", peer, cmp.Or(errors.Unwrap(err), err)))
		} else if started(known) >= started(members) {
			members = known
		}
	}
	return members, silent
}

func askPeer(ctx context.Context, web *http.Client, peerURL string) (known []knownMember, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, peerURL+"/members", nil)
	if err != nil {
		return nil, err
	}
	reply, err := web.Do(request)
	if err != nil {
		return nil, err
	}
	defer reply.Body.Close()
	if reply.StatusCode == http.StatusNoContent {
		return nil, nil
	}
	err = json.NewDecoder(io.LimitReader(reply.Body, 1<<20)).Decode(&known)
	return known, err
}

// announceNoData answers on the peer port, until stop is called, that this member has no data. Peers that have none
// either need that answer before they found a cluster; see joinOrFound.
func (cfg Config) announceNoData(ctx context.Context) (stop func(), err error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", cfg.PeerListen)
	if err != nil {
		return nil, err
	}
	if cfg.Credentials != nil {
		listener = tls.NewListener(listener, cfg.Credentials.Server(creds.Node))
	}
	routes := http.NewServeMux()
	routes.HandleFunc("GET /members", func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusNoContent)
	})
	server := &http.Server{Handler: routes, ReadHeaderTimeout: joinTimeout, ErrorLog: log.New(io.Discard, "", 0)}
	go func() { _ = server.Serve(listener) }()
	return func() {
		_ = server.Close()
		_ = listener.Close() // Serve may not have begun, and etcd needs the port at once
	}, nil
}

func started(members []knownMember) (n int) {
	for _, m := range members {
		n += min(len(m.ClientURLs), 1)
	}
	return n
}

// joinOrFound configures a member that has no data. If its peers already form a cluster, it joins as a new member,
// and replaces any member that had its address. Coming back under the old identity would be unsafe: raft
// assumes that a member remembers its votes and its log. For the same reason it founds a new cluster only
// when every peer has answered that there is none.
func (cfg Config) joinOrFound(ctx context.Context, c *embed.Config) error {
	stop, err := cfg.announceNoData(ctx)
	if err != nil {
		return err
	}
	defer stop()
	own := cfg.peerURL(cfg.PeerAdvertise)
	for pacer, warned := new(retry.Pacer), false; ; {
		members, silent := cfg.askPeers(ctx)
		i := slices.IndexFunc(members, func(m knownMember) bool { return slices.Contains(m.PeerURLs, own) })
		switch {
		case started(members) == 0 && len(silent) > 0:
			err = fmt.Errorf("no answer from %s", strings.Join(silent, ", "))
		case started(members) == 0, i >= 0 && members[i].Name != "" && len(members[i].ClientURLs) == 0:
			return nil // the cluster is forming, with this member as a founder
		default:
			var list []*etcdserverpb.Member
			if list, err = cfg.rejoin(ctx, members); err == nil {
				var peers []string
				for _, m := range list {
					peers = append(peers, strings.TrimPrefix(m.PeerURLs[0], cfg.url("").Scheme+"://"))
				}
				c.InitialCluster, c.ClusterState = cfg.initialCluster(peers), embed.ClusterStateFlagExisting
				cfg.Log.Info("etcd has no data, and joins its running peers as a new member")
				return nil
			}
		}
		if !warned && pacer.Elapsed() > 2*joinTimeout {
			cfg.Log.Warn("etcd has no data, and waits for its peers. If most of them lost theirs too, restore a backup",
				"reason", err)
			warned = true
		}
		if err := pacer.Wait(ctx); err != nil {
			return err
		}
	}
}

// initialCluster names each member by its peer address.
func (cfg Config) initialCluster(peers []string) string {
	members := make([]string, len(peers))
	for i, peer := range peers {
		members[i] = peer + "=" + cfg.peerURL(peer)
	}
	return strings.Join(members, ",")
}

// rejoin removes the member that had this one's address, adds a new one, and returns the member list. It can
// be repeated after a failure at any step.
func (cfg Config) rejoin(ctx context.Context, members []knownMember) ([]*etcdserverpb.Member, error) {
	own := cfg.peerURL(cfg.PeerAdvertise)
	var others []string
	for _, m := range members {
		if !slices.Contains(m.PeerURLs, own) {
			others = append(others, m.ClientURLs...)
		}
	}
	etcd, err := cfg.dial(others)
	if err != nil {
		return nil, err
	}
	defer etcd.Close()
	ctx, cancel := context.WithTimeout(ctx, joinTimeout)
	defer cancel()
	list, err := etcd.MemberList(ctx)
	if err != nil {
		return nil, err
	}
	for _, m := range list.Members {
		switch {
		case !slices.Contains(m.PeerURLs, own):
		case m.Name == "": // added, and not started yet
			return list.Members, nil
		default:
			if _, err := etcd.MemberRemove(ctx, m.ID); err != nil {
				return nil, fmt.Errorf("remove the member that was here: %w", err)
			}
		}
	}
	added, err := etcd.MemberAdd(ctx, []string{own})
	if err != nil {
		return nil, fmt.Errorf("add a member: %w", err)
	}
	return added.Members, nil
}

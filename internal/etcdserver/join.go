package etcdserver

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"
	"go.uber.org/zap"

	"github.com/flatdfs/flatdfs/internal/retry"
)

const joinTimeout = 3 * time.Second

func peerURL(address string) string { return "http://" + address }

// knownMember is what a running member says of one of its cluster's.
type knownMember struct {
	ID         uint64   `json:"id"`
	PeerURLs   []string `json:"peerURLs"`
	Name       string   `json:"name"`
	ClientURLs []string `json:"clientURLs"` // empty until it has run
}

// askPeers returns the members as any other peer knows them, or nil if none answers.
func (cfg Config) askPeers(ctx context.Context) (members []knownMember) {
	web := &http.Client{Timeout: time.Second, Transport: &http.Transport{DisableKeepAlives: true}}
	for _, peer := range cfg.Peers {
		request, err := http.NewRequestWithContext(ctx, http.MethodGet, peerURL(peer)+"/members", nil)
		if err != nil || peer == cfg.PeerAdvertise {
			continue
		}
		if reply, err := web.Do(request); err == nil {
			var known []knownMember
			err = json.NewDecoder(io.LimitReader(reply.Body, 1<<20)).Decode(&known)
			if _ = reply.Body.Close(); err == nil && started(known) >= started(members) {
				members = known
			}
		}
	}
	return members
}

func started(members []knownMember) (n int) {
	for _, m := range members {
		n += min(len(m.ClientURLs), 1)
	}
	return n
}

// enlist prepares a member that has no data. If its peers already form a
// cluster, it joins as a new member, in place of any that had its address:
// one that came back under its old identity could vote twice.
func (cfg Config) enlist(ctx context.Context, c *embed.Config) error {
	own := peerURL(cfg.PeerAdvertise)
	for warned := false; ; {
		members := cfg.askPeers(ctx)
		i := slices.IndexFunc(members, func(m knownMember) bool { return slices.Contains(m.PeerURLs, own) })
		if started(members) == 0 || i >= 0 && members[i].Name != "" && len(members[i].ClientURLs) == 0 {
			return nil // the cluster is forming, with this member as a founder
		}
		list, err := cfg.rejoin(ctx, members)
		if err == nil {
			var initial []string
			for _, m := range list {
				initial = append(initial, strings.TrimPrefix(m.PeerURLs[0], "http://")+"="+m.PeerURLs[0])
			}
			c.InitialCluster, c.ClusterState = strings.Join(initial, ","), embed.ClusterStateFlagExisting
			cfg.Log.Info("etcd has no data, and joins its running peers as a new member")
			return nil
		}
		if !warned {
			cfg.Log.Warn("cannot join the other members yet; retrying. If most of them lost their data, restore a backup", "reason", err)
			warned = true
		}
		if err := retry.Sleep(ctx, time.Second); err != nil {
			return err
		}
	}
}

// rejoin can be repeated after a failure at any step.
func (cfg Config) rejoin(ctx context.Context, members []knownMember) ([]*etcdserverpb.Member, error) {
	own := peerURL(cfg.PeerAdvertise)
	var others []string
	for _, m := range members {
		if !slices.Contains(m.PeerURLs, own) {
			others = append(others, m.ClientURLs...)
		}
	}
	etcd, err := clientv3.New(clientv3.Config{Endpoints: others, Logger: zap.NewNop()})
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

package journal

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// countingKV adds up the work that requests cause in etcd.
type countingKV struct {
	clientv3.KV
	requests, counted int64
}

func (c *countingKV) Get(ctx context.Context, key string, options ...clientv3.OpOption) (*clientv3.GetResponse, error) {
	reply, err := c.KV.Get(ctx, key, options...)
	if err == nil {
		c.requests, c.counted = c.requests+1, c.counted+reply.Count
	}
	return reply, err
}

func TestAScanFindsEveryKeyAndHasEtcdCountFewMore(t *testing.T) {
	etcd, r := startEtcd(t), rand.New(rand.NewPCG(1, 1))
	var keys []string
	for i := range 60_000 {
		keys = append(keys, fmt.Sprintf("%si/%08x", pagePrefix, i))
	}
	for i := range 6000 {
		keys = append(keys,
			fmt.Sprintf("%sc/%016x", pagePrefix, r.Uint64()),
			fmt.Sprintf("%sx/%08x/%06x", pagePrefix, i/1000*r.IntN(9), i))
	}
	for part := range slices.Chunk(append(keys, LeaderKey, restoredKey), maxTxnOps) {
		var puts []clientv3.Op
		for _, key := range part {
			puts = append(puts, clientv3.OpPut(key, ""))
		}
		_, err := etcd.Txn(t.Context()).Then(puts...).Commit()
		must(t, err)
	}

	var found []string
	work := &countingKV{KV: etcd}
	must(t, scanPages(t.Context(), work, func(kv *mvccpb.KeyValue) error {
		found = append(found, string(kv.Key))
		return nil
	}))
	if slices.Sort(keys); !slices.Equal(found, keys) {
		t.Fatalf("found %d of %d keys", len(found), len(keys))
	}
	// If every request covered all the remaining keys, etcd would count each key 140 times.
	if n := int64(len(keys)); work.counted > 30*n || work.requests > 2*n/maxRangeKeys {
		t.Errorf("etcd counted %d keys in %d requests, for %d", work.counted, work.requests, n)
	}
}

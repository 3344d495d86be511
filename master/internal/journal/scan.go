package journal

import (
	"context"
	"fmt"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
)

const (
	// rangeBytes is the size that scan aims at for one reply. It estimates from the previous reply how many
	// keys that is, within minRangeKeys and maxRangeKeys.
	rangeBytes   = 4 << 20
	minRangeKeys = 8
	maxRangeKeys = 256
	// maxCounted is how many keys the range of a request may contain before scan narrows the next range.
	maxCounted = 16 * maxRangeKeys
)

// scan visits the keys in [from, to) in order. It reads at the given revision, or at the latest if that is 0.
//
// etcd counts all the keys in a request's range, however small the limit is. Asking each time for everything
// that is left would therefore take quadratic time. So each request covers only the keys that share a prefix
// with its first key. The prefix gets longer where keys are dense, and shorter once its range is exhausted.
func scan(
	ctx context.Context, etcd clientv3.KV, from, to string, revision int64, visit func(*mvccpb.KeyValue) error,
) error {
	for prefix, limit := 0, int64(minRangeKeys); from < to; {
		end := to
		if prefix = min(prefix, len(from)); prefix > 0 {
			end = min(to, clientv3.GetPrefixRangeEnd(from[:prefix]))
		}
		attempt, cancel := context.WithTimeout(ctx, readTimeout)
		reply, err := etcd.Get(attempt, from,
			clientv3.WithRange(end), clientv3.WithRev(revision), clientv3.WithLimit(limit))
		cancel()
		if err != nil {
			return err
		}
		var bytes int64
		for _, kv := range reply.Kvs {
			if err := visit(kv); err != nil {
				return fmt.Errorf("%s: %w", kv.Key, err)
			}
			bytes += int64(len(kv.Value))
		}
		if !reply.More {
			from, prefix = end, prefix-1
			continue
		}
		first, last := reply.Kvs[0].Key, reply.Kvs[len(reply.Kvs)-1].Key
		if reply.Count > maxCounted {
			prefix = max(prefix, commonPrefix(first, last))
		}
		from, limit = string(last)+"\x00", min(max(limit*rangeBytes/max(bytes, 1), minRangeKeys), maxRangeKeys)
	}
	return nil
}

func commonPrefix(a, b []byte) (length int) {
	for length < min(len(a), len(b)) && a[length] == b[length] {
		length++
	}
	return length
}

func scanPages(ctx context.Context, etcd clientv3.KV, visit func(*mvccpb.KeyValue) error) error {
	return scan(ctx, etcd, pagePrefix, clientv3.GetPrefixRangeEnd(pagePrefix), 0, visit)
}

package s3gateway

import (
	"context"

	"golang.org/x/sync/semaphore"
)

// reserve waits until the gateway has that much memory for the request. If there are several callers, each
// first waits for its own share. So the slow transfers of one neither take all, nor queue ahead of the others.
func (r *request) reserve(bytes int64) error {
	most := r.cfg.Memory
	if len(r.rules.byID) > 1 || len(r.rules.Public) > 0 {
		most -= most / 4
		r.share = r.callersShare(most)
	}
	bytes = min(bytes, most-r.reserved)
	if r.share != nil && !r.acquire(r.share, bytes) {
		return errSlowDown
	}
	if !r.acquire(r.memory, bytes) {
		if r.share != nil {
			r.share.Release(bytes)
		}
		return errSlowDown
	}
	r.reserved += bytes
	return nil
}

// callersShare takes all requests without a key for those of one caller.
func (r *request) callersShare(bytes int64) *semaphore.Weighted {
	var id string
	if r.access != nil {
		id = r.access.ID
	}
	share, ok := r.shares.Load(id)
	if !ok {
		share, _ = r.shares.LoadOrStore(id, semaphore.NewWeighted(bytes))
	}
	return share.(*semaphore.Weighted)
}

func (r *request) acquire(from *semaphore.Weighted, bytes int64) bool {
	if from.TryAcquire(bytes) {
		return true
	}
	ctx, cancel := context.WithTimeout(r.ctx, clientPatience)
	defer cancel()
	return from.Acquire(ctx, bytes) == nil
}

func (r *request) release() {
	if r.memory.Release(r.reserved); r.share != nil {
		r.share.Release(r.reserved)
	}
	r.reserved = 0
}

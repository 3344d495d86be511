package leader

import (
	"time"

	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/internal/wake"
)

// reapStep is how many inodes of a removed tree go into one record.
const reapStep = 1024

// reapLoop frees removed trees, expired trash and deleted snapshots, and rolls volumes back. After each step it
// waits until that is durable, and then for as long again, which leaves etcd to callers half of the time.
func (t *Term) reapLoop() {
	state := t.cluster.state
	for {
		select {
		case <-t.ctx.Done():
			return
		case <-t.committer.reap:
		}
		t.room.LogThrottle.Wait(t.ctx)
		began, more := time.Now(), false
		seq := t.cluster.write(func() {
			before := state.PendingSize()
			more = t.cluster.mayExpire() && state.ExpireTrash(now(), reapStep)
			more = state.Tidy(now(), reapStep) || more
			t.room.LogThrottle.Charge(state.PendingSize() - before)
		})
		done := wake.New()
		t.committer.afterDurable(seq, func(bool) { done.Send() })
		t.committer.kick.Send()
		select {
		case <-t.ctx.Done():
		case <-done:
		}
		if more && retry.Sleep(t.ctx, time.Since(began)) == nil {
			t.committer.reap.Send()
		}
	}
}

package leader

import (
	"sync"
	"time"

	"github.com/flatdfs/flatdfs/internal/fserr"
)

// longHold is how long changes may wait for room in etcd before that counts as trouble.
const longHold = 2 * time.Second

// heldChanges are those of one stream that wait until the log may grow. They keep
// their order, and reads and keep-alives pass them. The call budget bounds their number.
type heldChanges struct {
	mu    sync.Mutex
	queue []heldChange // the first stays here until it has run
}

type heldChange struct {
	call
	arrived time.Time
}

// holdBack reports whether the call has to wait, and then sees to it.
func (s *callStream) holdBack(c call, arrived time.Time) bool {
	if isRead(c.Request) || c.Request.GetKeepAlive() != nil {
		return false
	}
	h := &s.held
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.queue) == 0 && s.logThrottle.allows() {
		return false
	}
	if h.queue = append(h.queue, heldChange{c, arrived}); len(h.queue) == 1 {
		go s.runHeld(h.queue[0])
	}
	return true
}

func (s *callStream) runHeld(next heldChange) {
	for more := true; more; next, more = s.held.advance() {
		if s.logThrottle.wait(s.done); s.done.Err() != nil {
			next.Drop()
		} else {
			s.run(next.call, next.arrived)
			s.kick.Send()
		}
	}
}

func (h *heldChanges) advance() (next heldChange, ok bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.queue[0], h.queue = (heldChange{}), h.queue[1:]; len(h.queue) == 0 {
		return next, false
	}
	return h.queue[0], true
}

// checkHold fails while all changes have been waiting for long.
func (t *Term) checkHold() error {
	if waited := t.logThrottle.heldFor(); waited > longHold {
		return fserr.New(fserr.ErrUnavailable, "changes have waited %v for etcd to compact its history; look at etcd's disk and log, or raise its quota",
			waited.Round(time.Second))
	}
	return nil
}

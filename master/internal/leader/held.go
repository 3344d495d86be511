package leader

import (
	"sync"
	"time"
)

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

// holdBack queues a call that has to wait, and reports whether it did so.
func (s *callStream) holdBack(c call, arrived time.Time) bool {
	if isRead(c.Request) || c.Request.GetKeepAlive() != nil || isOfMount(c.Request) {
		return false
	}
	h := &s.held
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.queue) == 0 && s.term.room.LogThrottle.Allows() {
		return false
	}
	if h.queue = append(h.queue, heldChange{c, arrived}); len(h.queue) == 1 {
		go s.runHeld(h.queue[0])
	}
	return true
}

func (s *callStream) runHeld(next heldChange) {
	for more := true; more; next, more = s.held.advance() {
		if s.term.room.LogThrottle.Wait(s.done); s.done.Err() != nil {
			next.Drop()
		} else {
			s.run(next.call, next.arrived)
			s.term.committer.kick.Send()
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

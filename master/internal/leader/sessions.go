package leader

import (
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
)

// sessionTimers are not in the log, so every session starts with its full time under a new leader.
type sessionTimers struct {
	ttl      time.Duration
	lastSeen map[ident.Session]time.Time
}

// restart gives every session its full time again.
func (s sessionTimers) restart() { clear(s.lastSeen) }

// keepAlive reports whether the session is still open.
func (c *cluster) keepAlive(id ident.Session) bool {
	open := c.state.HasSession(id)
	if open {
		c.sessions.lastSeen[id] = time.Now()
	}
	return open
}

// closeSession takes the client's word for whether it committed every block that it wrote.
func (c *cluster) closeSession(id ident.Session, clean bool) {
	c.leases.Close(id)
	if hadGrants := c.state.CloseSession(id); hadGrants && !clean {
		c.collector.RequestInventories()
	}
	delete(c.sessions.lastSeen, id)
}

func (c *cluster) expireSessions() {
	for id := range c.state.Sessions() {
		if seen, ok := c.sessions.lastSeen[id]; !ok {
			c.sessions.lastSeen[id] = time.Now()
		} else if time.Since(seen) > c.sessions.ttl {
			c.closeSession(id, false)
		}
	}
}

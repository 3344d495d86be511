package lease

import (
	"maps"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
)

// A collision counts for collisionTime, one after another. While more than maxHeat of that is left, the inode gets
// no lease of that mode. So three quick collisions stop leases for 5 seconds, and each further one for 10.
const (
	collisionTime = 10 * time.Second
	maxHeat       = 25 * time.Second
)

// heat has, for the inodes on which clients have collided, when the collisions stop counting.
type heat map[collision]time.Time

// collision names the weakest mode that was in the way.
type collision struct {
	inode ident.Inode
	mode  Mode
}

func (h heat) collide(id ident.Inode, mode Mode, now time.Time) {
	key := collision{id, mode}
	h[key] = now.Add(min(max(h[key].Sub(now), 0), maxHeat) + collisionTime)
}

func (h heat) allowed(id ident.Inode, want Mode, now time.Time) Mode {
	for mode := Read; mode <= want; mode++ {
		if until, ok := h[collision{id, mode}]; ok && until.Sub(now) > maxHeat {
			return mode - 1
		}
	}
	return want
}

func (h heat) forget(now time.Time) {
	maps.DeleteFunc(h, func(_ collision, until time.Time) bool { return now.After(until) })
}

package leader

import (
	"time"

	"github.com/flatdfs/flatdfs/internal/permit"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// keyLife is how long a key signs. It is then accepted for as long again.
	keyLife = 24 * time.Hour
	// keyNotice is how long a key is announced before it signs. Every chunkserver that is up has heard of it by then.
	keyNotice = 4 * time.Second
)

// loadKeys must follow each change to the state's keys.
func (c *cluster) loadKeys() {
	k := c.state.Keys()
	c.keys = permit.NewRing(k.Present, k.Next, k.Previous)
}

func (c *cluster) announceKey(revoke bool) {
	c.state.AnnounceKey(permit.NewKey(), now(), revoke)
	c.loadKeys()
}

// rotateKey takes the next step of a rotation if that is due, and reports whether a new key has taken over.
func (c *cluster) rotateKey() (switched bool) {
	// These times may be from another master's clock, so one in the future counts too.
	age := func(t namespace.Time) time.Duration { return time.Duration(now() - t).Abs() }
	switch k := c.state.Keys(); {
	case c.state.Format() != namespace.FormatVersion:
	case k.Next == (permit.Key{}):
		if age(k.Since) > keyLife {
			c.announceKey(false)
		}
	case age(k.NextSince) > keyNotice && !c.disks.JustStarted():
		c.state.SwitchKey(now())
		c.loadKeys()
		return true
	}
	return false
}

// tokensForWritten lets a tenant read back the blocks that it has just committed. The request may be a repeated
// one, whose extents nothing has checked, so only blocks under the session's own grants get a token.
func (c *cluster) tokensForWritten(call namespace.Call, extents []*wire.Extent) []uint64 {
	if call.Root == "" {
		return nil
	}
	tokens := make([]uint64, len(extents))
	for i, e := range extentsOf(extents) {
		if c.state.Granted(call.Session, e.BlockRef) {
			tokens[i] = c.keys.Token(e.Block)
		}
	}
	return tokens
}

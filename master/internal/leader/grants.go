package leader

import (
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

func (c *cluster) openGrant(change namespace.Change, r *wire.OpenGrant) (namespace.Outcome, error) {
	if change.CloseGrantsBut(ident.Convert[ident.Block](r.Held)) {
		c.collector.RequestInventories()
	}
	sets, err := c.allocator.Choose(r)
	if err != nil {
		return namespace.Outcome{}, err
	}
	return change.OpenGrant(sets)
}

// describeGrant puts an open grant into a reply, with a signed permit for each of its sets. It needs the
// cluster's lock.
func (t *Term) describeGrant(session ident.Session, first ident.Block, reply *wire.Reply) error {
	c := t.cluster
	g, ok := c.state.Grant(session, first)
	if !ok {
		return fserr.ErrGrantClosed
	}
	reply.Grant = &wire.Grant{FirstBlock: uint64(g.First), BlocksPerSet: g.PerSet}
	for i, id := range g.Sets {
		set, ok := c.state.Set(id)
		if !ok {
			return fserr.ErrGrantClosed
		}
		reply.Sets = append(reply.Sets, c.describeSet(id))
		reply.Grant.Permits = append(reply.Grant.Permits, c.keys.Sign(&wire.Permit{
			FirstBlock: uint64(g.First) + uint64(i)*uint64(g.PerSet), Blocks: g.PerSet,
			Replicas: reply.Sets[i].Replicas,
		}))
		reply.Grant.Degraded = reply.Grant.Degraded || len(set.Disks) < t.cfg.Policy.Replicas
		reply.Grant.Bytes += c.allocator.FullBytes(set) / 2
	}
	return nil
}

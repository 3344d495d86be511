package metaclient

import (
	"context"

	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Clone copies a file or a tree, in as many steps as the master needs. Only the last one has a visible effect.
func (c *Client) Clone(ctx context.Context, from, to string, ifAbsent bool) error {
	return c.InSession(ctx, func(s *Session) error {
		draft, source := s.NewDraft(), uint64(0)
		for {
			op := &wire.Clone{To: []byte(to), Draft: draft, Resume: source != 0, IfAbsent: ifAbsent}
			if !op.Resume {
				op.From = []byte(from)
			}
			reply, err := s.Change(ctx, &wire.Request{At: source, Op: &wire.Request_Clone{Clone: op}})
			if err != nil && (op.Resume || reply == nil) { // the master may still have the draft
				s.DiscardLater(draft)
			}
			if err != nil || !reply.More {
				return err
			}
			source = reply.Entry.GetInode()
		}
	})
}

// DiscardLater drops a draft or a pin in the background.
func (s *Session) DiscardLater(draft uint64) {
	s.client.Go(func(ctx context.Context) { s.Discard(ctx, draft) })
}

// Discard drops a draft or a pin. Like Release, it keeps trying through an outage.
func (s *Session) Discard(ctx context.Context, draft uint64) {
	s.Release(ctx, &wire.Request{Op: &wire.Request_Discard{Discard: &wire.Discard{Draft: draft}}})
}

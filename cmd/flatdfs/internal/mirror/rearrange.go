package mirror

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/transfer"
)

// movesAtOnce lets the removals and renames in another cluster share round trips.
const movesAtOnce = 64

// move is an entry that leaves its place. One that is renamed waits under the path aside.
type move struct{ from, aside, to string }

// rearrange removes and renames in the target what has been so in the source, and returns what is left to copy.
//
// One entry may take the place of another. So all first leave their places, and only once the mark says
// that they have do any arrive. Each of the two steps then skips what it has done before.
func (m *Mirror) rearrange(ctx context.Context, base, next *client.Info) (*transfer.Plan, error) {
	plan, moves, err := m.compare(ctx, base, next)
	if err != nil || len(moves) == 0 {
		return plan, err
	}
	if !m.mark.Cleared {
		err = byDepth(ctx, moves, func(v move) int { return -strings.Count(v.from, "/") }, func(v move) error {
			if v.to == "" {
				return m.Target.remove(ctx, v.from)
			}
			return m.Target.rename(ctx, v.from, v.aside)
		})
		if m.mark.Cleared = err == nil; err == nil {
			err = m.save(ctx)
		}
		if err != nil {
			return nil, err
		}
	}
	moves = slices.DeleteFunc(moves, func(v move) bool { return v.to == "" })
	err = byDepth(ctx, moves, func(v move) int { return strings.Count(v.to, "/") }, func(v move) error {
		return m.Target.rename(ctx, v.aside, v.to)
	})
	if err != nil {
		return nil, err
	}
	return plan, m.Target.remove(ctx, m.asideDir())
}

func (m *Mirror) asideDir() string { return "/.flatdfs-moving-" + m.mark.ID }

func (m *Mirror) compare(ctx context.Context, base, next *client.Info) (plan *transfer.Plan, moves []move, _ error) {
	plan = new(transfer.Plan)
	var last client.Change
	unseen := map[uint64]int{} // how many names of each file that has several are not among the changes
	for c, err := range m.Source.Diff(ctx, base.Path(), next.Path()) {
		if err != nil {
			return nil, nil, err
		}
		// A file that takes the name of another replaces that in one step, so the copy is never without both.
		replaces := c.Kind == client.Added && last.Kind == client.Removed && last.Path == c.Path &&
			!c.Info.IsDir() && !last.Info.IsDir()
		switch {
		case replaces:
			moves = moves[:len(moves)-1]
		case c.Kind == client.Removed:
			moves = append(moves, move{from: c.OldPath})
		case c.Kind == client.Renamed:
			moves = append(moves, move{c.OldPath, fmt.Sprint(m.asideDir(), "/", len(moves)), c.Path})
		}
		if last = c; c.Kind != client.Removed {
			plan.Add(c, replaces)
		}
		if id := c.Info.Inode(); c.Kind != client.Removed && !c.Info.IsDir() && c.Info.Links() > 1 {
			if unseen[id] = cmp.Or(unseen[id], c.Info.Links()) - 1; unseen[id] == 0 {
				delete(unseen, id)
			}
		}
	}
	if len(unseen) > 0 { // as when a large tree has come back from the trash
		plan.CoverAll()
	}
	return plan, moves, nil
}

// byDepth does the moves of one level together, and the lowest level first.
func byDepth(ctx context.Context, moves []move, level func(move) int, do func(move) error) error {
	slices.SortFunc(moves, func(a, b move) int { return cmp.Compare(level(a), level(b)) })
	for len(moves) > 0 {
		g, failed := errgroup.WithContext(ctx)
		g.SetLimit(movesAtOnce)
		for now := level(moves[0]); len(moves) > 0 && level(moves[0]) == now && failed.Err() == nil; moves = moves[1:] {
			v := moves[0]
			g.Go(func() error { return do(v) })
		}
		if err := cmp.Or(g.Wait(), ctx.Err()); errors.Is(err, client.ErrUnavailable) {
			return err // trying again costs less than copying the renamed trees anew
		} else if err != nil {
			return partialError{error: err}
		}
	}
	return nil
}

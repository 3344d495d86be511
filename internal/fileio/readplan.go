package fileio

import (
	"context"

	"golang.org/x/sync/errgroup"

	"github.com/flatdfs/flatdfs/internal/blockio"
	"github.com/flatdfs/flatdfs/internal/metaclient"
)

// maxFetches is how many blocks one read asks for at once.
const maxFetches = 16

// readPlan lists the blocks that a read has to fetch. It does not refer to
// the contents that it was made from, so it can run without the file's lock.
type readPlan struct {
	client  *Client
	file    metaclient.FileVersion
	fetches []plannedFetch
}

type plannedFetch struct {
	blockio.Range
	dst []byte
}

// plan fills the parts of p that are in memory or in a hole, and plans the rest. p must end within the file.
func (b *contents) plan(p []byte, offset int64) (readPlan, error) {
	plan := readPlan{client: b.client, file: b.base}
	if err := b.awaitUploads(0); err != nil {
		return plan, err
	}
	for s := range b.layout.Spans(offset, int64(len(p))) {
		var n int
		if dirty := b.dirtyBlock(s.Index); dirty != nil {
			data := dirty.Bytes()
			n = copy(p[:s.Length], data[min(s.Start, len(data)):])
		} else if r := b.stored(s); r.Count > 0 {
			n, plan.fetches = r.Count, append(plan.fetches, plannedFetch{r, p[:r.Count]})
		}
		clear(p[n:s.Length])
		p = p[s.Length:]
	}
	return plan, nil
}

func (plan readPlan) run(ctx context.Context) (err error) {
	fetch := func(ctx context.Context, f plannedFetch) error {
		data, err := plan.client.blocks.Read(ctx, f.Range)
		copy(f.dst, data)
		return err
	}
	if len(plan.fetches) == 1 {
		err = fetch(ctx, plan.fetches[0])
	} else if len(plan.fetches) > 1 {
		g, ctx := errgroup.WithContext(ctx)
		g.SetLimit(maxFetches)
		for _, f := range plan.fetches {
			g.Go(func() error { return fetch(ctx, f) })
		}
		err = g.Wait()
	}
	return plan.client.explain(ctx, plan.file, err)
}

func (b *contents) readAt(ctx context.Context, p []byte, offset int64) error {
	plan, err := b.plan(p, offset)
	if err != nil {
		return err
	}
	return plan.run(ctx)
}

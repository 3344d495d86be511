package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"
	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/transfer"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
	"github.com/flatdfs/flatdfs/internal/retry"
)

const (
	// progressDelay is how long work runs before a bar appears, so that quick commands show none.
	progressDelay   = 400 * time.Millisecond
	progressRefresh = 150 * time.Millisecond
)

// progress is a progress bar on standard error. It shows nothing unless that is a terminal.
type progress struct {
	// sample returns how far the work is, with total 0 while that is unknown, and the words to show.
	sample func() (done, total int64, text string)

	mu   sync.Mutex
	bars *mpb.Progress // while it is shown
}

// show runs the bar until the function that it returns is called. appeared, if not nil, runs once the bar is up.
func (p *progress) show(ctx context.Context, appeared func(context.Context)) (stop func()) {
	if !isTerminal(os.Stderr) {
		return func() {}
	}
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	running.Go(func() {
		if retry.Sleep(ctx, progressDelay) != nil {
			return
		}
		if appeared != nil {
			running.Go(func() { appeared(ctx) })
		}
		p.draw(ctx)
	})
	return func() {
		cancel()
		running.Wait()
	}
}

func (p *progress) draw(ctx context.Context) {
	p.mu.Lock()
	p.bars = mpb.New(mpb.WithOutput(os.Stderr), mpb.WithWidth(32), mpb.WithRefreshRate(progressRefresh))
	bar := p.bars.AddBar(0, mpb.AppendDecorators(decor.Any(func(decor.Statistics) string {
		_, _, text := p.sample()
		return text
	})))
	p.mu.Unlock()
	for ctx.Err() == nil {
		if done, total, _ := p.sample(); total > 0 {
			bar.SetTotal(total, false)
			bar.SetCurrent(min(done, total))
		}
		_ = retry.Sleep(ctx, progressRefresh)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	bar.Abort(true)
	p.bars.Wait()
	p.bars = nil
}

// warn prints a warning without garbling the bar: above it, if it is shown.
func (p *progress) warn(err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	var w io.Writer = os.Stderr
	if p.bars != nil {
		w = p.bars
	}
	warnTo(w, err)
}

// showBlocks shows a progress bar that counts blocks. Call report to move it, and stop to remove it.
func showBlocks(ctx context.Context) (report func(done, total int64), stop func()) {
	var done, total atomic.Int64
	bar := progress{sample: func() (int64, int64, string) {
		return done.Load(), total.Load(), words.Count(done.Load(), "block", "blocks")
	}}
	return func(n, of int64) { done.Store(n); total.Store(of) }, bar.show(ctx, nil)
}

// withProgress runs a transfer with a progress bar. measure, if not nil, finds the total size. It is called only once
// the bar appears, since it walks the whole source.
func withProgress(
	cmd *cobra.Command, c *client.Client,
	measure func(context.Context) (transfer.Totals, error), run func(*transfer.Job) error,
) error {
	// Each file counts as this many extra bytes, about what its fixed overhead costs, so that small files move the bar
	// too.
	const fileWeight = 16 << 10
	var total atomic.Pointer[transfer.Totals]
	p, start := new(progress), time.Now()
	job := transfer.New(c, p.warn)
	p.sample = func() (int64, int64, string) {
		done := job.Done()
		text := fmt.Sprintf("%s, %s at %s/s", words.Count(done.Files, "file", "files"), words.Bytes(done.Bytes),
			words.Bytes(int64(float64(done.Bytes)/time.Since(start).Seconds())))
		if all := total.Load(); all != nil {
			skipped := job.Skipped()
			handled := done.Bytes + skipped.Bytes + (done.Files+skipped.Files)*fileWeight
			return handled, all.Bytes + all.Files*fileWeight, text
		}
		return 0, 0, text
	}
	stop := p.show(cmd.Context(), func(ctx context.Context) {
		if measure != nil {
			if all, err := measure(ctx); err == nil {
				total.Store(&all)
			}
		}
	})
	err := run(job)
	stop()
	if err == nil && isTerminal(os.Stderr) && time.Since(start) > progressDelay {
		fmt.Fprintf(os.Stderr, "Copied %s (%s) in %v.\n",
			words.Bytes(job.Done().Bytes), describeTotals(job.Done()), time.Since(start).Round(100*time.Millisecond))
	}
	if n := job.Skipped().Files; n > 0 && isTerminal(os.Stderr) {
		fmt.Fprintf(os.Stderr, "Skipped %s with the same size, mode and time.\n", words.Count(n, "file", "files"))
	}
	return err
}

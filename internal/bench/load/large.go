package load

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/flatdfs/flatdfs/client"
)

const (
	streamStep    = 1 << 20
	maxSecondSize = 2 << 30
	// To show how a stream delays other calls, a probe reads small files, one at a time, while the stream runs.
	probeFiles = 1000
	probeSize  = 4 << 10
	probePause = time.Millisecond
	aloneReads = 2000
)

// Stream is the result of moving a large file one way.
type Stream struct {
	BytesPerSecond float64 `json:"bytes_per_second"`
	// SmallReads are the probe's reads, which the same client made while it streamed a second file.
	SmallReads Phase `json:"small_reads"`
}

// LargeResult is the result of Large.
type LargeResult struct {
	Write           Stream `json:"write"`
	Read            Stream `json:"read"`
	SmallReadsAlone Phase  `json:"small_reads_alone"`
}

// Large writes one file, reads it back, compares it and removes it. It counts bytes in done.
func Large(ctx context.Context, c *client.Client, size int64, done *atomic.Int64) (r LargeResult, err error) {
	target := Cluster(c).(cluster)
	defer func() { err = errors.Join(err, target.Clean(context.WithoutCancel(ctx))) }()
	for file := range probeFiles {
		if err := target.Write(ctx, fileName(file), make([]byte, probeSize)); err != nil {
			return r, err
		}
	}
	if r.SmallReadsAlone, err = probe(ctx, target, func(reads int) bool { return reads < aloneReads }); err != nil {
		return r, err
	}
	// The rate is measured without the probe, which would take a tenth of a small machine. The probe runs afterwards,
	// during the transfer of a second file.
	file := largeFile{c, target.root + "large", size, newContents(streamStep), done}
	for _, way := range []struct {
		result *Stream
		move   func(largeFile, context.Context) error
	}{{&r.Write, largeFile.write}, {&r.Read, largeFile.read}} {
		start := time.Now()
		if err := way.move(file, ctx); err != nil {
			return r, err
		}
		way.result.BytesPerSecond = float64(size) / time.Since(start).Seconds()
		second := file
		second.name, second.size = target.root+"second", min(size, maxSecondSize)
		moveSecond := func(ctx context.Context) error { return way.move(second, ctx) }
		if way.result.SmallReads, err = probeDuring(ctx, target, moveSecond); err != nil {
			return r, err
		}
	}
	return r, nil
}

// LargeBytes returns how many bytes Large writes and reads in all, for a progress bar.
func LargeBytes(size int64) int64 { return 2 * (size + min(size, maxSecondSize)) }

type largeFile struct {
	client   *client.Client
	name     string
	size     int64
	contents contents
	done     *atomic.Int64
}

func (l largeFile) write(ctx context.Context) error {
	f, err := l.client.Create(ctx, l.name)
	if err != nil {
		return err
	}
	defer f.Abort()
	for at := int64(0); at < l.size; at += streamStep {
		n, err := f.Write(l.contents.window(int(at / streamStep))[:min(streamStep, l.size-at)])
		if l.done.Add(int64(n)); err != nil {
			return err
		}
	}
	return f.Close()
}

func (l largeFile) read(ctx context.Context) error {
	f, err := l.client.Open(ctx, l.name)
	if err != nil {
		return err
	}
	defer f.Abort()
	n, err := io.Copy(&comparer{contents: l.contents, done: l.done}, f)
	if err == nil && n != l.size {
		err = fmt.Errorf("the file came back with %d bytes, not %d", n, l.size)
	}
	return err
}

// comparer is a writer that checks its input against what largeFile.write wrote: one window of contents after another.
type comparer struct {
	contents
	done *atomic.Int64
	at   int64
}

func (c *comparer) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		want := c.window(int(c.at / streamStep))[c.at%streamStep:]
		n := min(len(want), len(rest))
		if !bytes.Equal(rest[:n], want[:n]) {
			return 0, fmt.Errorf("the file came back with other bytes than were written, after %d", c.at)
		}
		rest, c.at = rest[n:], c.at+int64(n)
	}
	c.done.Add(int64(len(p)))
	return len(p), nil
}

// probeDuring measures small reads for as long as stream runs.
func probeDuring(ctx context.Context, target Target, stream func(context.Context) error) (small Phase, err error) {
	var ended atomic.Bool
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() (err error) {
		small, err = probe(ctx, target, func(reads int) bool { return reads == 0 || !ended.Load() })
		return err
	})
	g.Go(func() error {
		defer ended.Store(true)
		return stream(ctx)
	})
	err = g.Wait()
	return small, err
}

func probe(ctx context.Context, target Target, more func(reads int) bool) (Phase, error) {
	var latencies []time.Duration
	start := time.Now()
	for ; more(len(latencies)); time.Sleep(probePause) {
		began := time.Now()
		if _, err := target.Read(ctx, fileName(rand.N(probeFiles))); err != nil {
			return Phase{}, err
		}
		latencies = append(latencies, time.Since(began))
	}
	return summarize(latencies, time.Since(start), 0), nil
}

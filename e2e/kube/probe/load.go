//go:build linux

package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/flatdfs/flatdfs/client"
)

const (
	workers = 4
	pause   = 30 * time.Millisecond
)

// file returns the name and the contents of a load's nth file. Most are small.
func file(dir string, n int) (string, []byte) {
	var seed [32]byte
	copy(seed[:], fmt.Sprint(n, dir))
	size := 1 + n*7919%8192
	switch {
	case n%500 == 0:
		size += 2 << 20
	case n%50 == 0:
		size += 200 << 10
	}
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(seed).Read(data) // never fails
	return fmt.Sprint(dir, "/", n), data
}

func compare(ctx context.Context, c *client.Client, dir string, n int) error {
	name, want := file(dir, n)
	got, err := c.ReadFile(ctx, name)
	if err == nil && !bytes.Equal(got, want) {
		err = fmt.Errorf("%s came back with other bytes than were written", name)
	}
	return err
}

type loadReport struct {
	Files   int
	Longest time.Duration // of a write and a read together
}

func load(ctx context.Context, c *client.Client, dir string) (r loadReport, err error) {
	var mu sync.Mutex
	var next atomic.Int64
	g, ctx := errgroup.WithContext(ctx)
	for range workers {
		g.Go(func() error {
			for written := []int{}; ; time.Sleep(pause) {
				began := time.Now()
				if _, err := c.Stat(ctx, dir+"/stop"); !errors.Is(err, fs.ErrNotExist) {
					return err
				}
				n := int(next.Add(1) - 1)
				name, data := file(dir, n)
				if err := c.WriteFile(ctx, name, data, client.IfAbsent()); err != nil {
					return err
				}
				written = append(written, n)
				if err := compare(ctx, c, dir, written[rand.N(len(written))]); err != nil {
					return err
				}
				mu.Lock()
				r.Files, r.Longest = r.Files+1, max(r.Longest, time.Since(began))
				mu.Unlock()
			}
		})
	}
	err = g.Wait()
	return r, err
}

func verify(ctx context.Context, c *client.Client, dir string, files int) (int, error) {
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(32)
	for n := range files {
		g.Go(func() error { return compare(ctx, c, dir, n) })
	}
	return files, g.Wait()
}

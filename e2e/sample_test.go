//go:build linux

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/flatdfs/flatdfs/client"
)

// sample is a folder of files whose bytes can be found on a disk.
type sample struct {
	dir         string
	files, size int
}

func (s sample) path(i int) string { return fmt.Sprint(s.dir, "/", i) }

func (s sample) data(i int) []byte { return fmt.Appendf(nil, "%-*s", s.size, "<"+s.path(i)+">") }

func (s sample) each(t testing.TB, do func(i int) error) {
	t.Helper()
	inFlight(t, s.files, do)
}

// inFlight makes n calls, 256 at a time, and returns how many that were a second.
func inFlight(t testing.TB, n int, do func(i int) error) float64 {
	t.Helper()
	var g errgroup.Group
	var next atomic.Int64
	start := time.Now()
	for range 256 {
		g.Go(func() (err error) {
			for i := int(next.Add(1) - 1); i < n && err == nil; i = int(next.Add(1) - 1) {
				err = do(i)
			}
			return err
		})
	}
	must(t, g.Wait())
	return float64(n) / time.Since(start).Seconds()
}

func (s sample) write(t testing.TB, sdk *client.Client) sample {
	t.Helper()
	s.each(t, func(i int) error { return sdk.WriteFile(t.Context(), s.path(i), s.data(i)) })
	return s
}

func (s sample) check(t testing.TB, sdk *client.Client) {
	t.Helper()
	s.each(t, func(i int) error {
		data, err := sdk.ReadFile(t.Context(), s.path(i))
		if err == nil && !bytes.Equal(data, s.data(i)) {
			err = errors.New(s.path(i) + " differs")
		}
		return err
	})
}

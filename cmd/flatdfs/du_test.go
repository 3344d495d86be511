package main

import (
	"errors"
	"strings"
	"testing"
)

func TestDuDoesNotWalkAVolume(t *testing.T) {
	ctx, c := t.Context(), clusterWithVolume(t, "/v")
	if err := c.MkdirAll(ctx, "/v"+strings.Repeat("/d", 100), 0o755); err != nil {
		t.Fatal(err)
	}
	before, beforeErr := c.Status(ctx)
	sum, sumErr := new(duOptions).treeTotals(ctx, c, "/v")
	after, afterErr := c.Status(ctx)
	if err := errors.Join(beforeErr, sumErr, afterErr); err != nil {
		t.Fatal(err)
	}
	if reads := after.Reads.Count - before.Reads.Count; sum.Directories != 101 || reads > 10 {
		t.Errorf("%d reads found %d directories", reads, sum.Directories)
	}
}

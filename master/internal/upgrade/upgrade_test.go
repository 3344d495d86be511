package upgrade

import (
	"strings"
	"testing"
	"time"

	"github.com/flatdfs/flatdfs/master/internal/namespace"
)

func TestTheFormatWaitsForEveryMaster(t *testing.T) {
	now, state := time.Unix(1_800_000_000, 0), namespace.New()
	clock := func() time.Time { return now }
	g := New(Config{Now: clock}, state)
	after := func(d time.Duration, want string) {
		t.Helper()
		now = now.Add(d)
		if upgraded := g.Tick(); upgraded != (want == "") || !strings.Contains(g.HeldBecause(), want) {
			t.Fatalf("upgraded: %v, held because %q, want %q", upgraded, g.HeldBecause(), want)
		}
	}
	after(quietTime-time.Second, "try again in 2s")
	g.HeardFrom("old:1", 0)
	g.HeardFrom("new:1", namespace.FormatVersion)
	after(quietTime-time.Second, "old:1 is of an older release")
	g.ResetSilence()
	g.HeardFrom("old:1", namespace.FormatVersion)
	after(quietTime-time.Second, "try again")

	keeping := g
	g = New(Config{Now: clock, Keep: true}, state)
	after(time.Hour, "--keep-format")
	g = keeping
	if after(0, ""); state.Format() != namespace.FormatVersion || g.Tick() {
		t.Error("the state was not upgraded exactly once")
	}
}

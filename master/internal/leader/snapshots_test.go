package leader

import (
	"testing"
	"time"

	"github.com/flatdfs/flatdfs/master/internal/namespace"
)

func TestPeriodsAreThoseOfUTC(t *testing.T) {
	at := time.Date(2027, 1, 4, 0, 30, 0, 0, time.FixedZone("east", 3600))
	want := namespace.PeriodNames{"hourly-2027-01-03-23", "daily-2027-01-03", "weekly-2026-W53"}
	if got := periodNames(at); got != want {
		t.Errorf("got %q", got)
	}
}

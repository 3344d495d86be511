package wear

import (
	"math"
	"testing"
)

func TestExt4(t *testing.T) {
	for _, c := range []struct {
		mode      Mode
		size, kib Bytes
	}{
		{NoJournal, 200, 28}, {Ordered, 20 << 10, 84}, {DataJournal, 20 << 10, 104},
		{NoJournal, 0, 24}, {DataJournal, 4097, 80},
	} {
		if got := Ext4(c.mode, c.size, 4096); got != c.kib<<10 {
			t.Errorf("%d bytes, %v: %d, want %d KiB", c.size, c.mode, got, c.kib)
		}
	}
}

func TestFlatLFS(t *testing.T) {
	for _, c := range []struct {
		size  Bytes
		batch int
		want  Bytes
	}{
		{4096, 1, 3*4096 + 48}, {200, 64, 256 + 64 + 48}, {1 << 20, 1, 259*4096 + 48},
		{1<<20 + 1, 72, 257*4096 + 56 + 113 + 96}, {0, 1, 0},
		{200, 1, 3*4096 + 48}, {300 << 10, 72, 76*4096 + 56 + 48},
	} {
		if got := FlatLFS(c.size, c.batch); got != c.want {
			t.Errorf("%d bytes in batches of %d: %d, want %d", c.size, c.batch, got, c.want)
		}
	}
}

// The published figures come from an older mkfs, with smaller inodes on small devices and a larger journal.
func TestUsableIsNearThePublishedFigures(t *testing.T) {
	for _, c := range []struct {
		format Ext4Format
		device Bytes
		want   float64
	}{
		{Ext4Format{1024, 128, 4096, 8 << 20}, 280 << 20, 0.9323},
		{Ext4Format{4096, 256, 16384, 128 << 20}, 15.9e9, 0.9734},
	} {
		if got := c.format.Usable(c.device); math.Abs(got-c.want) > 0.002 {
			t.Errorf("%+v: %.4f, want %.4f", c.format, got, c.want)
		}
	}
}

func TestYears(t *testing.T) {
	if got := Years(31_557_600_000, 100, 5); math.Abs(got-2) > 1e-9 {
		t.Errorf("got %v", got)
	}
}

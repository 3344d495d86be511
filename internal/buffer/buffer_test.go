package buffer

import "testing"

func TestEverySizeIsAlignedAndWastesAboutHalfAtMost(t *testing.T) {
	for shift := range 24 {
		for _, size := range []int{1<<shift - 1, 1 << shift, 1<<shift + 1, 1<<shift + 8192, 1<<shift + 8193} {
			b := Get(size)
			if len(*b) != size || misalignment(*b) != 0 || cap(*b) > 2*size+2*alignment {
				t.Errorf("Get(%d): length %d, capacity %d, misaligned by %d", size, len(*b), cap(*b), misalignment(*b))
			}
			Put(b)
		}
	}
}

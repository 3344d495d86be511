package allocate

import "testing"

func TestRoomOnUnequalDisks(t *testing.T) {
	for _, c := range []struct {
		free   []int64
		copies int
		want   int64
	}{
		{nil, 3, 0}, {[]int64{5, 7}, 1, 12}, {[]int64{900, 10, 900}, 3, 10}, {[]int64{30, 30, 30, 30}, 3, 40},
		{[]int64{10, 10, 10, 900}, 3, 15}, {[]int64{20, 50}, 3, 20},
	} {
		if got := fitting(c.free, c.copies); got != c.want {
			t.Errorf("%d copies of %d bytes fit on %v, want %d", c.copies, got, c.free, c.want)
		}
	}
}

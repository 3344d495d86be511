package layoutbench

import "testing"

func TestKnownCosts(t *testing.T) {
	const big = 5<<30 + 1 // reaches the triple-indirect block, and a second level of the tree
	results, err := Measure(t.Context(), "test", []int64{0, 9000, big})
	if err != nil {
		t.Fatal(err)
	}
	want := map[string][2]int64{
		"FlatDFS":         {3288 + 4095, 4 * (1 + 5121)},
		"power-length":    {7384 + 1<<20 - 1, 4 * (3 + 5129)},
		"fixed 1 MiB":     {2<<20 - 9001, 4 * (1 + 5121)},
		"triple-indirect": {3288 + 4095, 4*(3+12) + 4096*(1280+3)},
		"B+-tree":         {3288 + 4095, 12 * (1 + 5121 + 16)},
	}
	for _, r := range results {
		if got := [2]int64{r.WastedBytes, r.MetadataBytes}; got != want[r.Scheme] || r.DataBytes != 9000+big {
			t.Errorf("%s: waste and metadata are %v, want %v", r.Scheme, got, want[r.Scheme])
		}
	}
}

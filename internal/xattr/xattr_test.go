package xattr

import (
	"errors"
	"maps"
	"strings"
	"syscall"
	"testing"

	"pgregory.net/rapid"
)

func TestASetAgreesWithAMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		model, set := map[string][]byte{}, Set("")
		for range 20 {
			name := rapid.StringMatching(`[a-c]{1,2}`).Draw(t, "name")
			value := rapid.Ptr(rapid.String(), true).Draw(t, "value")
			if delete(model, name); value != nil {
				model[name] = []byte(*value)
			}
			var err error
			if set, err = set.With(name, value); err != nil {
				t.Fatal(err)
			}
			same := func(got string, want []byte) bool { return got == string(want) }
			if want, _ := New(model); set != want || !maps.EqualFunc(maps.Collect(set.All()), model, same) {
				t.Fatalf("got %q, want %q", set, want)
			}
		}
	})
}

func TestLimits(t *testing.T) {
	largest := strings.Repeat("v", MaxValueLength)
	set, err := Set("").With("a", &largest)
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		name, value string
		want        error
	}{
		{"", "", syscall.EINVAL}, {"a\x00", "", syscall.EINVAL}, {strings.Repeat("n", 256), "", syscall.EINVAL},
		{"a", largest + "v", syscall.E2BIG}, {"b", largest, syscall.E2BIG}, {strings.Repeat("n", 255), "", nil},
	} {
		if _, err := set.With(c.name, &c.value); !errors.Is(err, c.want) {
			t.Errorf("a name of %d bytes and a value of %d: %v", len(c.name), len(c.value), err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte("\x01a\x01b\x02ab\x00"))
	f.Add([]byte("\x81\x00a\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		set, err := Parse(data)
		if err != nil {
			return
		}
		attrs := map[string][]byte{}
		for name, value := range set.All() {
			attrs[name] = []byte(value)
		}
		if again, err := New(attrs); err != nil || again != set {
			t.Fatalf("%q has a second encoding, %q: %v", set, again, err)
		}
	})
}

package transfer

import (
	"strings"
	"testing"
)

func TestPatternsMatchNamesAnywhereAndPathsFromTheTop(t *testing.T) {
	// A path that ends in / is a directory.
	for text, c := range map[string]struct{ matched, spared string }{
		"*.o":     {"a.o x/y/a.o x.o/ .o", "a.out"},
		"build/":  {"build/ x/build/", "build"},
		"/build":  {"build build/", "x/build"},
		"./build": {"build", "x/build"},
		"x/*.o":   {"x/a.o", "y/x/a.o x/y/a.o"},
		"[!a]b":   {"cb", "ab"},
	} {
		var p Patterns
		if err := p.Set(text); err != nil {
			t.Fatal(err)
		}
		for want, paths := range map[bool]string{true: c.matched, false: c.spared} {
			for path := range strings.FieldsSeq(paths) {
				if p.match(strings.CutSuffix(path, "/")) != want {
					t.Errorf("%s on %s: want %v", text, path, want)
				}
			}
		}
	}
}

func TestAPatternThatWouldMatchTooLittleIsRefused(t *testing.T) {
	for _, text := range []string{"", "/", ".", "[", "a/[", "**/x", "a//b", "../x", "a/./b"} {
		if new(Patterns).Set(text) == nil {
			t.Errorf("%q is accepted", text)
		}
	}
}

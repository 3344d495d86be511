// Package promise lets tests compare the project's stable interfaces with the lists in the folder promised,
// so that a change that would break users' programs fails a test.
package promise

import (
	"flag"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

var add = flag.Bool("promise", false, "add what is new to the lists in the folder promised; nothing is ever taken off")

// Keep fails if a line of the list at path is not among the features, or a feature is not on the list yet.
func Keep(t *testing.T, path string, features []string) {
	t.Helper()
	list, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	promised := strings.FieldsFunc(string(list), func(r rune) bool { return r == '\n' || r == '\r' })
	for _, line := range promised {
		if !slices.Contains(features, line) {
			t.Errorf("%s promises this, and it has changed or is gone:\n\t%s", filepath.Base(path), line)
		}
	}
	isPromised := func(line string) bool { return slices.Contains(promised, line) }
	fresh := slices.DeleteFunc(slices.Clone(features), isPromised)
	switch {
	case len(fresh) == 0:
	case !*add:
		t.Errorf("this is new; to promise it for good, run this test with -promise:\n\t%s", strings.Join(fresh, "\n\t"))
	default:
		all := slices.Compact(slices.Sorted(slices.Values(append(promised, fresh...))))
		if err := os.WriteFile(path, []byte(strings.Join(all, "\n")+"\n"), 0o666); err != nil {
			t.Fatal(err)
		}
	}
}

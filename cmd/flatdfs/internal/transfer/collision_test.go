package transfer

import (
	"os"
	"slices"
	"testing"
)

func TestNamesThatDifferOnlyInCaseClashWhereTheTargetIgnoresIt(t *testing.T) {
	for ignores, want := range map[bool][]string{true: {"Readme", "readme", "é"}, false: nil} {
		c := caseCollisions{ignoresCase: func() bool { return ignores }, capitalized: map[string]string{}}
		var refused []string
		for _, name := range []string{"Makefile", "README", "Readme", "a", "readme", "É", "é"} {
			if c.check(&localDir{}, name) != nil {
				refused = append(refused, name)
			}
		}
		if !slices.Equal(refused, want) {
			t.Errorf("refused %v, want %v", refused, want)
		}
	}
}

func TestTheTrialOfCaseAgreesWithTheFileSystemAndLeavesNothing(t *testing.T) {
	root, err := os.OpenRoot(t.TempDir())
	if err == nil {
		defer root.Close()
		err = root.WriteFile("a", nil, 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	_, err = root.Lstat("A")
	got := ignoresCase(root)
	if left, _ := os.ReadDir(root.Name()); got != (err == nil) || len(left) != 1 {
		t.Errorf("got %v, though looking for A gave %v; the folder holds %v", got, err, left)
	}
}

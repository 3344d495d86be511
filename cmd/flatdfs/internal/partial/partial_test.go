package partial

import (
	"fmt"
	"os"
	"runtime"
	"testing"
)

func TestOnlyAbandonedFilesAreRemoved(t *testing.T) {
	dir, err := os.OpenRoot(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer dir.Close()
	// The step at which each name goes: 1 is RemoveFor, 2 is RemoveAll, and 3 is never.
	goesAt := map[string]int{
		Name("f"): 1, ".flatdfs-0123456789abcdef.part": 1, ".flatdfs-backup-123": 1, Name("other"): 2,
		"f": 3, "f.part": 3, ".flatdfs-notes.part": 3,
	}
	if runtime.GOOS == "linux" { // the writer's process ID has been reused by a different program
		goesAt[fmt.Sprintf("%s00000000-%d.part", prefixFor("f"), os.Getppid())] = 1
	}
	for name := range goesAt {
		if err := dir.WriteFile(name, nil, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for i, remove := range []func(){func() { RemoveFor(dir, "f") }, func() { RemoveAll(dir) }} {
		remove()
		for name, step := range goesAt {
			if _, err := dir.Lstat(name); (err != nil) != (step <= i+1) {
				t.Errorf("after step %d, %s: %v", i+1, name, err)
			}
		}
	}
}

package transfer

import (
	"fmt"
	"os"
	"strings"

	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/partial"
)

// caseCollisions finds the names in one directory that differ only in case. On a target
// that ignores case, as SMB, FAT and macOS do, the later would replace the earlier.
type caseCollisions struct {
	ignoresCase func() bool
	// capitalized holds the names seen so far that have a capital letter, keyed by their lower case. Other names need
	// not be remembered: in byte order, the all-lower-case spelling comes after all that it collides with.
	capitalized map[string]string
}

// check returns an error if name collides with an earlier one. It must be given the names in byte order.
func (c *caseCollisions) check(dir *localDir, name string) error {
	lower := strings.ToLower(name)
	switch earlier, seen := c.capitalized[lower]; {
	case seen && c.ignoresCase():
		return fmt.Errorf("%s was not copied, since the target cannot tell its name from %s; rename one of them",
			dir.pathOf(name), earlier)
	case !seen && lower != name:
		c.capitalized[lower] = name
	}
	return nil
}

// ignoresCase reports whether a directory ignores case. It creates an empty file and looks it up in upper case.
func ignoresCase(root *os.Root) bool {
	name := partial.Name("")
	if root.WriteFile(name, nil, 0o600) != nil {
		return false
	}
	defer root.Remove(name) //nolint:errcheck // the next run removes what is left
	_, err := root.Lstat(strings.ToUpper(name))
	return err == nil
}

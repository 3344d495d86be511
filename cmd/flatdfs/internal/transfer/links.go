package transfer

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
)

// maxCheckedLinks is how many copied links are remembered, to warn at the end about those that dangle. The warning is
// only a convenience, so further links go unchecked rather than take unbounded memory.
const maxCheckedLinks = 100_000

func (j *Job) copiedLink(local string) {
	j.symlinks.Add(1)
	j.mu.Lock()
	defer j.mu.Unlock()
	if len(j.links) < maxCheckedLinks {
		j.links = append(j.links, local)
	}
}

// noteDanglingLinks prints a note for each copied link whose local target does not exist. That does not fail the job:
// such a link is copied like any other.
func (j *Job) noteDanglingLinks() {
	slices.Sort(j.links)
	for _, link := range j.links {
		if _, err := os.Stat(link); errors.Is(err, fs.ErrNotExist) {
			j.report(fmt.Errorf("note: %s is a dangling link, and was copied as a link", link))
		}
	}
}

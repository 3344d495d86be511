package transfer

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
)

// attribute is a file attribute that a target may be unable to keep. Its value is how the final note names it.
type attribute string

const (
	lostMode  attribute = "the mode"
	lostOwner attribute = "the owner"
	lostSetID attribute = "setuid or setgid, for want of the owner,"
	lostTime  attribute = "the time"

	lostCapabilities attribute = "the capabilities, for want of the owner,"
	lostHardLink     attribute = "the hard link"
	lostXattrs       attribute = "the extended attributes"
)

// lostAttributes gathers the attributes that could not be kept, for one note at the end.
type lostAttributes struct {
	mu   sync.Mutex
	lost map[attribute]loss
}

type loss struct {
	entries int64
	example string
}

func (l *lostAttributes) add(what attribute, target string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.lost == nil {
		l.lost = map[attribute]loss{}
	}
	l.lost[what] = loss{l.lost[what].entries + 1, target}
}

func (l *lostAttributes) addAll(lost []attribute, target string) {
	for _, what := range lost {
		l.add(what, target)
	}
}

func (l *lostAttributes) note(report func(error)) {
	var parts []string
	for _, what := range slices.Sorted(maps.Keys(l.lost)) {
		where := l.lost[what].example
		if others := l.lost[what].entries - 1; others > 0 {
			where += " and " + words.Count(others, "other", "others")
		}
		parts = append(parts, fmt.Sprintf("%s of %s", what, where))
	}
	if parts != nil {
		report(fmt.Errorf("note: the target could not keep %s; it has the nearest that it allows",
			strings.Join(parts, "; ")))
	}
}

package transfer

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"sync"

	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/flush"
)

// device identifies a local file system.
type device uint64

// fileSystems are the local file systems that get writes to. There are several if the target contains mount points.
type fileSystems struct {
	many bool // whether many files will be written; see flush.New

	mu   sync.Mutex
	open map[device]*flush.FileSystem
}

// of returns the file system that holds a directory.
func (s *fileSystems) of(root *os.Root) (*flush.FileSystem, error) {
	info, err := root.Stat(".")
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	id := deviceOf(info)
	if s.open[id] == nil {
		dir, err := root.Open(".")
		if err != nil {
			return nil, err
		}
		s.open[id] = flush.New(dir, s.many)
	}
	return s.open[id], nil
}

func (s *fileSystems) commit() error {
	s.mu.Lock()
	all := slices.Collect(maps.Values(s.open))
	s.mu.Unlock()
	for _, one := range all {
		if err := one.Commit(); err != nil {
			return fmt.Errorf("the copy could not be flushed (%w), so check the target's disk", err)
		}
	}
	return nil
}

func (s *fileSystems) close() {
	for _, one := range s.open {
		_ = one.Close()
	}
}

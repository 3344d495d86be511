package flatlfs

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
)

// Store spreads blocks over several disks. Each write goes to the least loaded,
// and a disk that fails takes only its own blocks with it. It is safe for concurrent use.
type Store struct {
	disks []*Disk

	mu sync.Mutex
	// writing pins an ID to one disk while it is written, so that it cannot land on two.
	writing map[BlockID]*pin
}

type pin struct {
	disk    *Disk
	writers int
}

// NewStore makes a store of open disks, and owns them from then on.
func NewStore(disks ...*Disk) (*Store, error) {
	if len(disks) == 0 {
		return nil, fmt.Errorf("%w: a store needs a disk", ErrInvalid)
	}
	for i, d := range disks {
		if slices.ContainsFunc(disks[:i], func(other *Disk) bool { return other.id == d.id }) {
			return nil, fmt.Errorf("%w: disk %v is given twice, or with a copy of it", ErrInvalid, d.id)
		}
	}
	return &Store{disks: slices.Clone(disks), writing: map[BlockID]*pin{}}, nil
}

// Disks returns the store's disks, for their Stats and Err.
func (s *Store) Disks() []*Disk { return slices.Clone(s.disks) }

// holder returns the disk that has a block, or nil. It prefers a disk that works, since a write that failed
// on one disk and was repeated on another may have left two copies.
func (s *Store) holder(id BlockID) (found *Disk) {
	for _, d := range s.disks {
		if _, ok := d.Size(id); ok && (found == nil || found.Err() != nil) {
			found = d
		}
	}
	return found
}

// choose returns the disk with the least I/O under way, and of equals the emptiest.
func (s *Store) choose(tried []*Disk) (best *Disk) {
	var bestStats Stats
	for _, d := range s.disks {
		if d.Err() != nil || slices.Contains(tried, d) {
			continue
		}
		stats := d.Stats()
		if best == nil || cmp.Or(cmp.Compare(stats.QueuedBytes, bestStats.QueuedBytes),
			cmp.Compare(bestStats.CapacityBytes-bestStats.UsedBytes, stats.CapacityBytes-stats.UsedBytes)) < 0 {
			best, bestStats = d, stats
		}
	}
	return best
}

// Write is [Disk.Write] on the least loaded disk, and on another if that one is full or fails.
func (s *Store) Write(id BlockID, data []byte) error {
	result := make(chan error, 1)
	s.WriteAsync(Block{ID: id, Data: data}, func(err error) { result <- err })
	return <-result
}

// WriteAsync starts a Write, under the rules of [Disk.WriteAsync].
func (s *Store) WriteAsync(b Block, done func(error)) { s.write(b, nil, ErrFailed, done) }

func (s *Store) write(b Block, tried []*Disk, lastErr error, done func(error)) {
	d := s.pin(b.ID, tried)
	if d == nil {
		done(lastErr)
		return
	}
	d.WriteAsync(b, func(err error) {
		s.unpin(b.ID)
		if errors.Is(err, ErrNoSpace) || errors.Is(err, ErrFailed) {
			go s.write(b, append(tried, d), err, done)
		} else {
			done(err)
		}
	})
}

func (s *Store) pin(id BlockID, tried []*Disk) *Disk {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.writing[id]
	if p == nil {
		p = &pin{disk: s.holder(id)}
	}
	if p.disk == nil || p.disk.Err() != nil || slices.Contains(tried, p.disk) && !p.disk.lookup(id).used() {
		p.disk = s.choose(tried)
	}
	if p.disk == nil || slices.Contains(tried, p.disk) {
		return nil
	}
	p.writers++
	s.writing[id] = p
	return p.disk
}

func (s *Store) unpin(id BlockID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.writing[id]
	if p.writers--; p.writers == 0 {
		delete(s.writing, id)
	}
}

// reader returns the disk to read a block from. If no disk has it, it returns the first, which reports ErrNotFound.
func (s *Store) reader(id BlockID) *Disk { return cmp.Or(s.holder(id), s.disks[0]) }

// Read is [Disk.Read] on the disk that has the block.
func (s *Store) Read(id BlockID) ([]byte, error) { return s.reader(id).Read(id) }

// ReadAt is [Disk.ReadAt] on the disk that has the block.
func (s *Store) ReadAt(id BlockID, p []byte, offset int) (int, error) {
	return s.reader(id).ReadAt(id, p, offset)
}

// ReadAsync is [Disk.ReadAsync] on the disk that has the block.
func (s *Store) ReadAsync(id BlockID, offset, length int, done func(Units, error)) {
	s.reader(id).ReadAsync(id, offset, length, done)
}

// Delete removes blocks durably. It fails if a disk that has one of them has failed.
func (s *Store) Delete(ids ...BlockID) (err error) {
	for _, d := range s.disks {
		own := slices.DeleteFunc(slices.Clone(ids), func(id BlockID) bool { return !d.lookup(id).used() })
		err = errors.Join(err, d.Delete(own...))
	}
	return err
}

// Close closes every disk.
func (s *Store) Close() (err error) {
	for _, d := range s.disks {
		err = errors.Join(err, d.Close())
	}
	return err
}

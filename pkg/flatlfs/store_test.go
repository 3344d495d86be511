package flatlfs

import (
	"errors"
	"syscall"
	"testing"
)

func newTestStore(t *testing.T, sizes ...int64) (*Store, []*simDevice) {
	t.Parallel()
	var devices []*simDevice
	var disks []*Disk
	for i, size := range sizes {
		devices = append(devices, newSimDevice(size))
		disks = append(disks, open(t, devices[i]))
	}
	s, err := NewStore(disks...)
	must(t, err)
	return s, devices
}

func TestAStoreWritesAroundABusyDiskAndFillsAll(t *testing.T) {
	s, devices := newTestStore(t, 16<<20, 8<<20, 8<<20)
	var stuck opGroup
	devices[0].with(func() {
		s.WriteAsync(Block{ID: 1000}, stuck.add()) // to the emptiest, which does not answer
		for id := range BlockID(20) {
			must(t, s.Write(id, contentOf(id, 100)))
		}
	})
	must(t, stuck.wait())
	if a, b := s.disks[1].Stats().Blocks, s.disks[2].Stats().Blocks; a+b != 20 || min(a, b) < 5 {
		t.Errorf("the idle disks got %d and %d blocks", a, b)
	}
	wantError(t, s.Write(1, []byte("other")), ErrExists)

	wantError(t, sameSize(100, 40, MaxBlockSize).write(s), ErrNoSpace)
	for _, d := range s.Disks() {
		if stats := d.Stats(); stats.CapacityBytes-stats.UsedBytes >= 2*MaxBlockSize {
			t.Errorf("a disk has room left: %+v", stats)
		}
	}
	must(t, s.Delete(sameSize(0, 10, 0).ids()...))
	_, err := s.Read(3)
	wantError(t, err, ErrNotFound)
	sameSize(10, 10, 100).in(t, s)
}

func TestAFailedDiskTakesOnlyItsOwnBlocks(t *testing.T) {
	s, devices := newTestStore(t, 16<<20, 16<<20)
	before, after := sameSize(0, 100, 5000), sameSize(100, 100, 5000)
	must(t, before.write(s))
	devices[0].with(func() { devices[0].fault = func(ioKind, pageNo, int) error { return syscall.EIO } })
	must(t, after.write(s))
	after.in(t, s)
	for id := range before {
		_, onFailed := s.disks[0].Size(id)
		if _, err := s.Read(id); errors.Is(err, syscall.EIO) != onFailed || err != nil && !onFailed {
			t.Errorf("block %d: %v", id, err)
		}
	}
	wantError(t, s.disks[0].Err(), ErrFailed)
	_, err := NewStore(s.disks[1], s.disks[1])
	wantError(t, err, ErrInvalid)
}

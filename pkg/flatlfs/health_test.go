package flatlfs

import (
	"errors"
	"sync/atomic"
	"syscall"
	"testing"
)

var deviceErrors = []error{
	syscall.EIO, syscall.ENXIO, syscall.ENODEV, syscall.EROFS, syscall.ENODATA, syscall.ETIMEDOUT,
}

func failing(kind ioKind, cause error) func(ioKind, pageNo, int) error {
	return func(k ioKind, _ pageNo, _ int) error { return map[ioKind]error{kind: cause}[k] }
}

func TestADiskWhoseEveryReadFailsHasFailed(t *testing.T) {
	t.Parallel()
	disks := map[error]*Disk{}
	for _, cause := range deviceErrors {
		dev := newSimDevice(16 << 20)
		disks[cause] = open(t, dev)
		must(t, disks[cause].Write(1, contentOf(1, 100)))
		dev.with(func() { dev.fault = failing(ioRead, cause) })
		_, err := readAsync(disks[cause], 1, 0, 100)
		wantError(t, err, cause)
	}
	for cause, d := range disks {
		eventually(t, "the disk to fail", func() bool { return errors.Is(d.Err(), cause) })
		wantError(t, d.Write(2, nil), ErrFailed)
	}
}

func TestABadSectorDoesNotFailTheDisk(t *testing.T) {
	t.Parallel()
	dev := newSimDevice(16 << 20)
	d := open(t, dev)
	must(t, d.Write(1, contentOf(1, 100)))
	var probed atomic.Bool
	last := d.geometry.lastPage()
	dev.with(func() {
		dev.fault = func(kind ioKind, at pageNo, _ int) error {
			if kind == ioRead && at == last {
				probed.Store(true)
			}
			return map[bool]error{true: syscall.ENODATA}[kind == ioRead && at != last]
		}
	})
	_, err := d.Read(1)
	wantError(t, err, syscall.ENODATA)
	eventually(t, "the tail to be read", probed.Load)
	must(t, errors.Join(d.Write(2, nil), d.Close()))
}

func TestAnyErrorOfAWriteOrFlushFailsTheDisk(t *testing.T) {
	t.Parallel()
	for _, cause := range deviceErrors {
		for _, kind := range []ioKind{ioWrite, ioFlush} {
			dev := newSimDevice(MinDeviceSize)
			d := open(t, dev)
			dev.with(func() { dev.fault = failing(kind, cause) })
			wantError(t, d.Write(1, nil), cause)
			wantError(t, d.Err(), ErrFailed)
		}
	}
}

// vanishing is a device that stops telling its size.
type vanishing struct {
	*simDevice
	gone atomic.Bool
}

func (v *vanishing) Size() (int64, error) {
	if v.gone.Load() {
		return 0, syscall.ENODEV
	}
	return v.simDevice.Size()
}

func TestAnIdleDiskThatVanishesOrShrinksHasFailed(t *testing.T) {
	file, dev := newRealDevice(t, 16<<20), &vanishing{simDevice: newSimDevice(16 << 20)}
	shrunk, gone := file.open(), open(t, dev)
	file.resize(0)
	dev.gone.Store(true)
	for _, d := range []*Disk{shrunk, gone} {
		eventually(t, "the disk to fail", func() bool { return errors.Is(d.Err(), ErrFailed) })
	}
	_, err := Open(dev)
	wantError(t, err, ErrFailed)
}

package flatlfs

import (
	"errors"
	"fmt"
	"io"

	"github.com/flatdfs/flatdfs/internal/buffer"
	"github.com/flatdfs/flatdfs/internal/checksum"
)

const maxAsyncReads = 64

// Units is a checked part of a block that begins and ends at the borders of
// its units, with the sums that let the next holder check it again.
type Units struct {
	Offset int // of Data in the block
	Data   []byte
	Sums   []uint32 // the CRC32C of each UnitSize bytes of Data
	buf    *[]byte
}

// Release lets the memory of Data be reused. Calling it is optional.
func (u *Units) Release() {
	if u.buf != nil {
		buffer.Put(u.buf)
	}
	*u = Units{}
}

// Read returns a whole block.
func (d *Disk) Read(id BlockID) ([]byte, error) {
	u, err := d.ReadUnits(id, 0, MaxBlockSize)
	return u.Data, err
}

// ReadAt reads from a block in the manner of [io.ReaderAt].
func (d *Disk) ReadAt(id BlockID, p []byte, offset int) (int, error) {
	u, err := d.ReadUnits(id, offset, len(p))
	if err != nil {
		return 0, err
	}
	defer u.Release()
	n := copy(p, u.Data[min(offset-u.Offset, len(u.Data)):])
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

// ReadUnits returns the units that hold length bytes from offset, as far as the block reaches.
func (d *Disk) ReadUnits(id BlockID, offset, length int) (Units, error) {
	if offset < 0 || length < 0 {
		return Units{}, fmt.Errorf("%w: a read of %d bytes at %d", ErrInvalid, length, offset)
	}
	if err := d.enter(); err != nil {
		return Units{}, err
	}
	defer d.calls.Done()
	// A read pins nothing. If the block is moved or deleted under it and the
	// pages are reused, the checksum fails and the entry has changed.
	for e := d.lookup(id); e.used(); {
		u, err := d.readEntry(e, offset, length)
		if !errors.Is(err, ErrDamaged) {
			return u, err
		}
		was := e
		if e = d.lookup(id); e == was {
			return Units{}, err
		}
	}
	return Units{}, fmt.Errorf("block %d: %w", id, ErrNotFound)
}

// ReadAsync starts a ReadUnits and calls done once with its result. It waits
// only while too many reads are under way. done must not block.
func (d *Disk) ReadAsync(id BlockID, offset, length int, done func(Units, error)) {
	d.reads <- struct{}{}
	go func() {
		u, err := d.ReadUnits(id, offset, length)
		<-d.reads
		done(u, err)
	}()
}

func (d *Disk) readEntry(e entry, offset, length int) (Units, error) {
	if length = min(length, e.length()-offset); length <= 0 {
		return Units{Offset: offset}, nil
	}
	first := offset / UnitSize
	from, to := e.storedRange(first, checksum.UnitCount(offset+length))
	skip := from / pageSize * pageSize
	u := Units{Offset: first * UnitSize, buf: buffer.Get(pagesFor(to-skip) * pageSize)}
	err := d.dev.read(*u.buf, e.page()+pageNo(skip/pageSize))
	if err == nil {
		var ok bool
		if u.Data, u.Sums, ok = decodeUnits((*u.buf)[from-skip:to-skip], e, first); ok {
			return u, nil
		}
		err = ErrDamaged
	}
	u.Release()
	return Units{}, fmt.Errorf("block %d on disk %v: %w", e.id(), d.id, err)
}

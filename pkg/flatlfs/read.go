package flatlfs

import (
	"fmt"
	"io"
	"slices"

	"github.com/flatdfs/flatdfs/internal/checksum"
)

// Units is a verified range of a block, aligned to its checksum units. It includes the sums, so that whoever
// receives the data can verify it again.
type Units struct {
	Offset int // of Data in the block
	Data   []byte
	Sums   []uint32 // the CRC32C of each UnitSize bytes of Data
	buf    *[]byte
}

// Release gives back the memory of Data, which must not be used afterwards.
func (u *Units) Release() {
	if u.buf != nil {
		putBuffer(u.buf)
	}
	*u = Units{}
}

// Read returns a whole block.
func (d *Disk) Read(id BlockID) ([]byte, error) {
	u, err := d.ReadUnits(id, 0, MaxBlockSize)
	defer u.Release()
	return slices.Clone(u.Data), err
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

// ReadUnits returns the units that hold length bytes from offset, as far as the
// block reaches. Release them when done.
func (d *Disk) ReadUnits(id BlockID, offset, length int) (Units, error) {
	r, err := d.beginRead(id, offset, length)
	if err != nil {
		return Units{}, err
	}
	return d.endRead(r, r.run(d.dev))
}

// ReadAsync starts a ReadUnits and calls done once with its result. It waits
// only while too many reads are under way. done must neither block nor use the disk.
func (d *Disk) ReadAsync(id BlockID, offset, length int, done func(Units, error)) {
	r, err := d.beginRead(id, offset, length)
	switch {
	case err != nil:
		done(Units{}, err)
	case r.buf == nil:
		done(d.endRead(r, nil))
	default:
		d.dev.readAsync(*r.buf, r.page, func(err error) { done(d.endRead(r, err)) })
	}
}

// read is one I/O for a range of a block.
type read struct {
	entry          entry
	offset, length int
	page           pageNo
	buf            *[]byte // nil if the range is empty
	from, to       int     // where the units lie in buf
}

func newRead(e entry, offset, length int) *read {
	r := &read{entry: e, offset: offset, length: length}
	if length = min(length, e.length()-offset); length > 0 {
		from, to := e.storedRange(offset/UnitSize, checksum.UnitCount(offset+length))
		start := e.start() + address(from)
		r.page, r.from = start.page(), int(start%pageSize)
		r.to = r.from + to - from
		r.buf = getBuffer(pagesFor(r.to) * pageSize)
	}
	return r
}

func (r *read) run(dev *medium) error {
	if r.buf == nil {
		return nil
	}
	return dev.read(*r.buf, r.page)
}

// units verifies and returns the data that was read. err is the result of the I/O.
func (r *read) units(err error) (Units, error) {
	if r.buf == nil {
		return Units{Offset: r.offset}, nil
	}
	u := Units{Offset: r.offset / UnitSize * UnitSize, buf: r.buf}
	if err == nil {
		var ok bool
		if u.Data, u.Sums, ok = decodeUnits((*r.buf)[r.from:r.to], r.entry, r.offset/UnitSize); ok {
			return u, nil
		}
		err = ErrDamaged
	}
	u.Release()
	return Units{}, err
}

func (d *Disk) beginRead(id BlockID, offset, length int) (*read, error) {
	if offset < 0 || length < 0 {
		return nil, fmt.Errorf("%w: a read of %d bytes at %d", ErrInvalid, length, offset)
	}
	if err := d.enter(); err != nil {
		return nil, err
	}
	e := d.lookup(id)
	if !e.used() {
		d.calls.Done()
		return nil, notFound(id)
	}
	r := newRead(e, offset, length)
	d.queuedPages.Add(int64(pagesFor(r.to)))
	return r, nil
}

func notFound(id BlockID) error { return fmt.Errorf("block %d: %w", id, ErrNotFound) }

// endRead verifies a finished read, and repeats it if the block has moved. A read does not pin the block's
// pages, so they may be reused under it after a move or a delete. The checksum then fails, and the changed
// entry tells that case apart from real damage.
func (d *Disk) endRead(r *read, ioErr error) (Units, error) {
	defer d.calls.Done()
	d.queuedPages.Add(-int64(pagesFor(r.to)))
	for {
		if ioErr != nil {
			d.dev.readFailed.Store(true)
		}
		u, err := r.units(ioErr)
		if err == nil {
			return u, nil
		}
		switch e := d.lookup(r.entry.id()); {
		case !e.used():
			return Units{}, notFound(r.entry.id())
		case e == r.entry:
			return Units{}, fmt.Errorf("block %d on disk %v: %w", e.id(), d.id, err)
		default:
			r = newRead(e, r.offset, r.length)
			ioErr = r.run(d.dev)
		}
	}
}

// verify reads and checks the block that e names, whether or not it is in the index.
func (d *Disk) verify(e entry) error {
	r := newRead(e, 0, e.length())
	u, err := r.units(r.run(d.dev))
	u.Release()
	return err
}

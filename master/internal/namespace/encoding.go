package namespace

import (
	"errors"
	"fmt"
	"slices"

	"github.com/hashicorp/go-msgpack/v2/codec"

	"github.com/flatdfs/flatdfs/internal/xattr"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

var msgpack = &codec.MsgpackHandle{WriteExt: true}

// Encode returns the record's stored form. It needs no lock on the state.
func (r *Record) Encode() []byte {
	out := make([]byte, 0, 256+48*r.Rows())
	e := codec.NewEncoderBytes(&out, msgpack)
	e.MustEncode(max(r.Format, format1))
	if e.MustEncode(r); r.Format >= format2 {
		e.MustEncode(&r.More)
	}
	return out
}

// Decode reads a record's stored form.
func Decode(data []byte) (*Record, error) {
	d := codec.NewDecoderBytes(data, msgpack)
	var version uint64
	err := d.Decode(&version)
	if err == nil && version > uint64(FormatVersion) {
		return nil, fmt.Errorf("%w (format %d, not %d)", ErrNewerFormat, version, FormatVersion)
	}
	r := new(Record)
	if err == nil {
		err = d.Decode(r)
	}
	if r.Format = Format(version); err == nil && r.Format >= format2 {
		err = d.Decode(&r.More)
	}
	if err == nil && (r.Format < format1 || !r.valid()) {
		err = errors.New("a value is out of range")
	}
	if err != nil {
		return nil, fmt.Errorf("malformed record: %w", err)
	}
	return r, nil
}

func (r *Record) valid() bool {
	const maxIDRanges = 1 << 26
	lastKind := map[Format]Kind{format1: draft, format2: cloning}[r.Format]
	for i := range r.Inodes {
		row := &r.Inodes[i]
		n := row.inode()
		if row.Slot == noSlot || n.kind() > lastKind || !n.layout().Valid() ||
			n.size < 0 || n.size > layout.MaxFileSize ||
			len(row.Name) > wire.MaxNameLength || (n.kind() == Symlink) != (len(row.Target) > 0) {
			return false
		}
	}
	for _, row := range r.Extents {
		if row.Index < 1 || row.Index > maxExtents || row.Block != 0 && row.Length > layout.MaxExtentSize {
			return false
		}
	}
	for _, e := range r.IDRanges {
		if e.Index < 0 || e.Index > maxIDRanges {
			return false
		}
	}
	return r.validMore()
}

func (r *Record) validMore() bool {
	// These lists follow the order of the inodes, and name only those that are in use.
	extras, volumes, kept := r.More.Extras, r.More.Volumes, r.More.Kept
	for i := range r.Inodes {
		row := &r.Inodes[i]
		if len(extras) > 0 && extras[0].Slot == row.Slot && row.KindMode != 0 {
			extras = extras[1:]
		}
		if len(volumes) > 0 && volumes[0].Slot == row.Slot && Kind(row.KindMode>>kindShift) == Directory {
			volumes = volumes[1:]
		}
		if len(kept) > 0 && kept[0].Slot == row.Slot && row.KindMode != 0 && row.Parent == noSlot {
			kept = kept[1:]
		}
	}
	for _, row := range r.More.Snapshots {
		if row.ID&1 == 0 || row.Period > Weekly || len(row.Name) > wire.MaxNameLength {
			return false
		}
	}
	for _, row := range r.More.Xattrs {
		if _, err := xattr.Parse(row.Set); err != nil || row.ID == 0 {
			return false
		}
	}
	for _, row := range r.More.Sessions {
		if slices.ContainsFunc(row.Reserved, func(r reservation) bool { return r.Page > maxInodes/inodesPerPage }) {
			return false
		}
	}
	return len(extras)+len(volumes)+len(kept) == 0
}

package namespace

import (
	"errors"
	"fmt"

	"github.com/hashicorp/go-msgpack/v2/codec"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// FormatVersion is the version of the records that this release writes.
const FormatVersion = 1

// ErrNewerFormat means that a later release wrote the state.
var ErrNewerFormat = errors.New("the data in etcd was written by a later release of FlatDFS " +
	"and was left untouched; run that release")

// Record is an entry of the log, or a page of the checkpoint. Encoded, it is two
// msgpack values: FormatVersion, then the record, with each struct as an array.
// So the order of the fields in every row is part of the format. See also inodeRows.
type Record struct {
	_struct  bool `codec:",toarray"`
	Meta     *meta
	Inodes   inodeRows
	Extents  []extentRow // in the order in which they happened
	Disks    []Disk
	Sets     []ReplicaSet
	Sessions []sessionRow
	Outcomes outcomeRows
	IDRanges []idRange
}

type inodeRow struct {
	Slot       slot
	KindMode   uint16 // 0 frees the slot
	Generation uint32
	Parent     slot
	Name       []byte
	UID, GID   uint32
	ModTime    Time
	Size       int64
	Version    ident.Version
	Exponents  uint8 // high << 4 | low
	Block      ident.Block
	Set        ident.Set
	Length     uint32
	Target     []byte
}

// extentRow sets one extent of a file, other than extent 0, which is in the inode's row. If Block is 0, it
// instead frees all extents from Index on.
type extentRow struct {
	_struct bool `codec:",toarray"`
	Slot    slot
	Index   layout.Index
	Block   ident.Block
	Set     ident.Set
	Length  uint32
}

type sessionRow struct {
	_struct  bool `codec:",toarray"`
	ID       ident.Session
	Closed   bool
	UID, GID uint32
	Floor    Sequence
	Grants   []Grant
}

type outcomeRow struct {
	Session  ident.Session
	Sequence Sequence
	Failed   bool
	Code     wire.Code
	Inode    ident.Inode
	Version  ident.Version
	Grant    ident.Block
}

func (r extentRow) ref() ident.BlockRef {
	return ident.BlockRef{Block: r.Block, Set: r.Set, Length: r.Length}
}

func (s *State) inodeRow(at slot) inodeRow {
	n := s.inodes.get(at)
	if n.kind() == free {
		return inodeRow{Slot: at}
	}
	row := inodeRow{
		Slot: at, KindMode: n.kindMode, Generation: n.generation, Parent: n.parent, Name: s.inodes.name(at),
		UID: n.owner.UID, GID: n.owner.GID, ModTime: n.mtime, Size: n.size, Version: n.version,
		Exponents: n.exponents, Block: n.first.Block, Set: n.first.Set, Length: n.first.Length,
	}
	if n.kind() == Symlink {
		row.Target = []byte(s.inodes.targets[at])
	}
	return row
}

func (r *inodeRow) inode() inode {
	return inode{
		kindMode: r.KindMode, generation: r.Generation, parent: r.Parent, owner: Owner{r.UID, r.GID},
		mtime: r.ModTime, size: r.Size, version: r.Version, exponents: r.Exponents,
		first: ident.BlockRef{Block: r.Block, Set: r.Set, Length: r.Length},
	}
}

var msgpack = &codec.MsgpackHandle{WriteExt: true}

// Encode returns the record's stored form. It needs no lock on the state.
func (r *Record) Encode() []byte {
	out := make([]byte, 0, 256+48*r.Rows())
	e := codec.NewEncoderBytes(&out, msgpack)
	e.MustEncode(FormatVersion)
	e.MustEncode(r)
	return out
}

// Decode reads a record's stored form.
func Decode(data []byte) (*Record, error) {
	d := codec.NewDecoderBytes(data, msgpack)
	var version uint64
	err := d.Decode(&version)
	if err == nil && version > FormatVersion {
		return nil, fmt.Errorf("%w (format %d, not %d)", ErrNewerFormat, version, FormatVersion)
	}
	r := new(Record)
	if err == nil {
		err = d.Decode(r)
	}
	if err == nil && (version != FormatVersion || !r.valid()) {
		err = errors.New("a value is out of range")
	}
	if err != nil {
		return nil, fmt.Errorf("malformed record: %w", err)
	}
	return r, nil
}

func (r *Record) valid() bool {
	const maxExtents, maxIDRanges = layout.Index(layout.MaxFileSize/layout.MaxExtentSize + layout.MaxExponent), 1 << 26
	for i := range r.Inodes {
		row := &r.Inodes[i]
		n := row.inode()
		if row.Slot == noSlot || n.kind() > draft || !n.layout().Valid() || n.size < 0 || n.size > layout.MaxFileSize ||
			len(row.Name) > wire.MaxNameLength || (n.kind() == Symlink) != (len(row.Target) > 0) {
			return false
		}
	}
	for _, row := range r.Extents {
		if row.Index < 1 || row.Index > maxExtents || row.Length > layout.MaxExtentSize {
			return false
		}
	}
	for _, e := range r.IDRanges {
		if e.Index < 0 || e.Index > maxIDRanges {
			return false
		}
	}
	return true
}

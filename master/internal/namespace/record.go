package namespace

import (
	"errors"
	"slices"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Format is the version of the records. Once the state is in a format, it never goes back to an older one.
type Format uint32

const (
	format1 Format = 1
	format2 Format = 2
	// FormatVersion is the newest that this release knows.
	FormatVersion = format2
)

// Format returns the one in which the state writes its records.
func (s *State) Format() Format { return s.format }

// Upgrade moves the state to FormatVersion, which older releases refuse. Nothing is rewritten: a
// page of format 1 is also a valid part of format 2, and is replaced when it next changes.
func (s *State) Upgrade(now Time) {
	s.format, s.ids.keys.Since, s.log.pending.metaChanged = FormatVersion, now, true
}

// ErrNewerFormat means that a later release wrote the state.
var ErrNewerFormat = errors.New("the data in etcd was written by a later release of FlatDFS " +
	"and was left untouched; run that release")

// Record is an entry of the log, or a page of the checkpoint. Encoded, it is a row of
// msgpack values: the format, the record, and from format 2 on More, with each struct as an array.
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

	Format Format   `codec:"-"`
	More   moreRows `codec:"-"`
}

// moreRows are those that format 2 adds. All but Xattrs and Snapshots complete a row of the
// record itself, and an inode that has none here has no extras, is no volume and is not kept.
type moreRows struct {
	_struct   bool `codec:",toarray"`
	Keys      *keyRing
	Extras    extraRows
	Volumes   []volumeRow
	Sessions  []moreSessionRow
	Xattrs    []xattrRow // in the order in which they happened
	Kept      keptRows
	Snapshots []snapshotRow // in the order in which they happened
}

type extraRow struct {
	Slot                     slot
	ChangeTime, AccessOffset Time
	Xattrs                   xattrID
	Digest                   Digest
}

type volumeRow struct {
	_struct               bool `codec:",toarray"`
	Slot                  slot
	Bytes, Files          int64
	Since                 position
	Hourly, Daily, Weekly uint32
	TrashTime             Time
	Trash                 slot
	Emptied               position
}

func (r volumeRow) volume() volume {
	schedule := Schedule{r.Hourly, r.Daily, r.Weekly}
	return volume{Limits{r.Bytes, r.Files}, schedule, r.Since, r.TrashTime, r.Trash, r.Emptied}
}

type moreSessionRow struct {
	_struct  bool `codec:",toarray"`
	ID       ident.Session
	Root     string
	Key      uint64
	Reserved []reservation
	Tenure   ident.Tenure
	Holding  bool
}

// xattrRow stores a set of extended attributes. An empty one drops it.
type xattrRow struct {
	_struct bool `codec:",toarray"`
	ID      xattrID
	Set     []byte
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
// instead frees Length extents from Index on, or all of them if Length is 0, as it always is in format 1.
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

// rowWriter describes parts of the state as the rows of a record or a page.
type rowWriter struct{ *State }

func (s *State) rowWriter() rowWriter { return rowWriter{s} }

func (s rowWriter) inodeRow(at slot) inodeRow {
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

// addMeta, addInode and addSession add the present value of a row to a record, in the state's format.
func (s rowWriter) addMeta(r *Record) {
	if r.Meta = new(s.ids.meta); s.format >= format2 {
		r.More.Keys = new(s.ids.keys)
	}
}

func (s rowWriter) addInode(r *Record, at slot) {
	r.Inodes = append(r.Inodes, s.inodeRow(at))
	n := s.inodes.get(at)
	if x := s.inodes.extras(at); x != (extras{}) {
		row := extraRow{at, n.mtime + x.ctimeOffset, x.atimeOffset, x.xattrs, x.digest}
		r.More.Extras = append(r.More.Extras, row)
	}
	if s.history.isKept(at) {
		r.More.Kept = append(r.More.Kept, s.history.rows[at])
	}
	if n.kind() != Directory {
		return
	}
	if v, ok := s.inodes.volumes[at]; ok {
		r.More.Volumes = append(r.More.Volumes, volumeRow{
			Slot: at, Bytes: v.Bytes, Files: v.Files, Since: v.Since,
			Hourly: v.Schedule[0], Daily: v.Schedule[1], Weekly: v.Schedule[2],
			TrashTime: v.TrashTime, Trash: v.Trash, Emptied: v.Emptied,
		})
	}
}

func (s rowWriter) addSession(r *Record, id ident.Session) {
	r.Sessions = append(r.Sessions, s.sessionRow(id))
	if session := s.sessions[id]; session != nil && s.format >= format2 {
		r.More.Sessions = append(r.More.Sessions, moreSessionRow{
			ID: id, Root: session.root, Key: session.key, Reserved: slices.Clone(session.reserved),
			Tenure: session.tenure, Holding: session.holding,
		})
	}
}

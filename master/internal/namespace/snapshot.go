package namespace

import (
	"cmp"
	"math"
	"slices"
	"strings"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Snapshots
//
// A snapshot is a volume and a position of the cluster's counter. Taking one copies nothing. Instead, the first change
// to an inode that a snapshot may see leaves a copy of its row behind (kept.go), and the snapshot is read by merging
// those with the live rows (past.go). Deleting one frees the copies that no other needs (sweep.go).
//
// The snapshots that may see a row form a line: those of its volume and, before that directory was a volume, those of
// the volume around it. A recursive snapshot has a part in each volume inside, so that this holds for it too.

const (
	maxVolumeSnapshots = 1024
	maxSnapshots       = 1 << 18
)

// position is a value of the counter from which versions are drawn too.
type position uint64

const present position = math.MaxUint64

// snapshotID is odd. It takes the place of the generation in the numbers of a snapshot's inodes.
type snapshotID uint32

type snapshotRow struct {
	_struct  bool `codec:",toarray"`
	ID       snapshotID
	Position position // 0 drops the row
	// Previous is the one before it in its line.
	Previous snapshotID
	// Volume is noSlot once it has been deleted, and for a part whose volume has been removed.
	Volume       slot
	Name         string
	Time         Time
	Bytes, Files int64
	Period       Period
	// Recursive ones with the same position belong together. All but the outermost are parts.
	Recursive, IsPart bool
	// A deleted one stays until it owns no kept row.
	Deleted, Restoring bool
}

type snapshot struct {
	snapshotRow
	changedAt Seq
}

type snapshotTable struct {
	log      *changeLog
	byID     map[snapshotID]*snapshot
	byVolume map[slot][]*snapshot // the oldest first
	deleted  map[snapshotID]*snapshot
	// restoring has those to which a volume is being rolled back. Only the leader fills in how far that has come.
	restoring map[snapshotID]*rollback
	newest    position
}

func newSnapshotTable(log *changeLog) snapshotTable {
	return snapshotTable{
		log: log, byID: map[snapshotID]*snapshot{}, byVolume: map[slot][]*snapshot{},
		deleted: map[snapshotID]*snapshot{}, restoring: map[snapshotID]*rollback{},
	}
}

func (t *snapshotTable) put(row snapshotRow) {
	t.log.markDirty(PageKey{Kind: snapshotPage, Number: uint64(row.ID)})
	if old := t.byID[row.ID]; old != nil {
		rest := slices.DeleteFunc(t.byVolume[old.Volume], func(s *snapshot) bool { return s == old })
		if t.byVolume[old.Volume] = rest; len(rest) == 0 {
			delete(t.byVolume, old.Volume)
		}
	}
	delete(t.byID, row.ID)
	delete(t.deleted, row.ID)
	delete(t.restoring, row.ID)
	if row.Position == 0 {
		return
	}
	s := &snapshot{row, t.log.seq}
	if t.byID[s.ID], t.newest = s, max(t.newest, s.Position); s.Deleted {
		t.deleted[s.ID] = s
	}
	if s.Restoring {
		t.restoring[s.ID] = nil
	}
	if s.Volume != noSlot {
		t.byVolume[s.Volume] = slices.Insert(t.byVolume[s.Volume], t.countBefore(s.Volume, s.Position), s)
	}
}

func (t *snapshotTable) change(row snapshotRow) {
	t.put(row)
	t.log.pending.More.Snapshots, t.log.pending.metaChanged = append(t.log.pending.More.Snapshots, row), true
}

func (t *snapshotTable) countBefore(volume slot, before position) int {
	i, _ := slices.BinarySearchFunc(t.byVolume[volume], before, func(s *snapshot, p position) int {
		return cmp.Compare(s.Position, p)
	})
	return i
}

func (t *snapshotTable) lastBefore(volume slot, before position) *snapshot {
	if i := t.countBefore(volume, before); i > 0 {
		return t.byVolume[volume][i-1]
	}
	return nil
}

func (t *snapshotTable) named(volume slot, name string) *snapshot {
	for _, s := range t.byVolume[volume] {
		if s.Name == name {
			return s
		}
	}
	return nil
}

// standing returns a snapshot or, if that has been deleted, the last one before it that has not.
func (t *snapshotTable) standing(id snapshotID) *snapshot {
	s := t.byID[id]
	for s != nil && s.Deleted {
		s = t.byID[s.Previous]
	}
	return s
}

// withParts returns a snapshot and those that were taken with it, in the order of their IDs.
func (t *snapshotTable) withParts(s *snapshot) (all []*snapshot) {
	if !s.Recursive {
		return []*snapshot{s}
	}
	for _, other := range t.byID {
		if other.Position == s.Position {
			all = append(all, other)
		}
	}
	slices.SortFunc(all, func(a, b *snapshot) int { return cmp.Compare(a.ID, b.ID) })
	return all
}

// id allows for a nil snapshot.
func (s *snapshot) id() snapshotID {
	if s == nil {
		return 0
	}
	return s.ID
}

func (v View) volumeAt(path string) (slot, error) {
	p, err := v.existing(v.At, path, followLink)
	if err == nil && (!p.in.isLive() || !v.state.inodes.isVolume(p.at)) {
		err = errNoVolume
	}
	return p.at, err
}

func (v View) snapshotAt(path, name string) (*snapshot, error) {
	volume, err := v.volumeAt(path)
	if err != nil {
		return nil, err
	}
	if s := v.state.snapshots.named(volume, name); s != nil {
		return s, nil
	}
	return nil, fserr.New(syscall.ENOENT, "the volume has no snapshot of that name; see flatdfs snapshot ls")
}

// volumesIn returns those below a directory, in order.
func (s *State) volumesIn(dir slot) (volumes []slot) {
	if s.names.below(dir).volumes > 0 {
		for at := range s.inodes.volumes {
			if at != dir && s.names.within(at, dir) {
				volumes = append(volumes, at)
			}
		}
	}
	slices.Sort(volumes)
	return volumes
}

// TakeSnapshot takes as long for a million files as for none.
func (c Change) TakeSnapshot(path, name string, recursive bool) error {
	volume, err := c.view.volumeAt(path)
	if err != nil {
		return err
	}
	if name == "" || name == "." || name == ".." || len(name) > wire.MaxNameLength ||
		strings.ContainsAny(name, "/\x00") {
		return fserr.New(fserr.ErrInvalid, "a snapshot's name must be one that a directory could have")
	}
	return c.takeSnapshot(volume, snapshotRow{Name: strings.Clone(name), Recursive: recursive})
}

func (e editor) takeSnapshot(volume slot, row snapshotRow) error {
	t, volumes := &e.snapshots, []slot{volume}
	if row.Recursive {
		volumes = append(volumes, e.volumesIn(volume)...)
	}
	if len(t.byID)-len(t.deleted)+len(volumes) > maxSnapshots {
		return fserr.New(syscall.ENOSPC, "a cluster may have %d snapshots; remove some", maxSnapshots)
	}
	for _, at := range volumes {
		if t.named(at, row.Name) != nil {
			return fserr.New(syscall.EEXIST, "%q has a snapshot of that name", e.names.path(at, rootSlot))
		} else if len(t.byVolume[at]) >= maxVolumeSnapshots {
			return fserr.New(syscall.ENOSPC, "%q has %d snapshots, which is the most; remove some",
				e.names.path(at, rootSlot), maxVolumeSnapshots)
		}
	}
	row.Position, row.Time = position(e.ids.draw(1)), e.now
	for _, at := range volumes {
		for row.ID = 0; row.ID == 0 || t.byID[row.ID] != nil; {
			row.ID = snapshotID(generationOf(e.ids.draw(1)) | 1)
		}
		size := e.names.below(at)
		row.Volume, row.IsPart, row.Previous = at, at != volume, e.lastToSee(at).id()
		row.Bytes, row.Files = size.stored, size.entries()
		t.change(row)
	}
	return nil
}

// RemoveSnapshot deletes one, with its parts. Its space comes back as Tidy runs.
func (c Change) RemoveSnapshot(path, name string) error {
	s, err := c.view.snapshotAt(path, name)
	if err != nil {
		return err
	}
	return c.removeSnapshot(s)
}

func (s *State) removeSnapshot(which *snapshot) error {
	all := s.snapshots.withParts(which)
	if which.IsPart {
		return fserr.New(syscall.EBUSY, "it is part of a snapshot of a volume around this one; remove that")
	} else if slices.ContainsFunc(all, func(s *snapshot) bool { return s.Restoring }) {
		return errRestoring
	}
	for _, part := range all {
		s.snapshots.change(snapshotRow{ID: part.ID, Position: part.Position, Previous: part.Previous, Deleted: true})
	}
	return nil
}

// HasSnapshots reports whether a change to what a path names could leave a copy behind.
func (c Change) HasSnapshots(path string) bool {
	if len(c.snapshots.byID) == 0 {
		return false
	}
	p, err := c.view.resolve(c.view.At, path, keepLink, false)
	return err == nil && c.lastToSee(p.dir) != nil
}

// Snapshot describes one.
type Snapshot struct {
	Name string
	Root ident.Inode
	Time Time
	// Bytes and Files are the volume's usage at the time.
	Bytes, Files                 int64
	Period                       Period
	Recursive, IsPart, Restoring bool
}

// Snapshots returns those of a volume, the oldest first, and the name of the directory in it that has them.
func (v View) Snapshots(path string) (all []Snapshot, directory string, err error) {
	volume, err := v.reading().volumeAt(path)
	if err != nil {
		return nil, "", err
	}
	for _, s := range v.state.snapshots.byVolume[volume] {
		root := past{v.state, s}.number(volume)
		all = append(all, Snapshot{
			s.Name, root, s.Time, s.Bytes, s.Files, s.Period, s.Recursive, s.IsPart, s.Restoring,
		})
	}
	return all, v.state.dotSnapshots().indexName(volume), nil
}

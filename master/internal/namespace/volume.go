package namespace

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	maxVolumes = 1 << 16
	// maxClaimLength fits any namespace and name of Kubernetes.
	maxClaimLength = 320
	// maxConvertedLinks bounds the hard links in a directory that is made a volume, since their files move in one step.
	maxConvertedLinks = 20_000
)

// These name no volume and no figure, since the one that is full may be outside a tenant's root.
var (
	errOverQuota = fserr.New(syscall.EDQUOT,
		"the volume's quota of bytes is used up; remove files, or raise it with: flatdfs volume set --quota")
	errOverMaxFiles = fserr.New(syscall.EDQUOT,
		"the volume's quota of files is used up; remove some, or raise it with: flatdfs volume set --max-files")
	errCrossVolume = fserr.New(syscall.EXDEV,
		"the paths are in different volumes; clone and remove instead, as a current flatdfs mv does")
	errNoVolume = fserr.New(fserr.ErrInvalid, "it is not a volume; see flatdfs volume ls")
)

// Limits are the quotas of a volume. Zero is no limit.
type Limits struct{ Bytes, Files int64 }

// volume is the settings of one.
type volume struct {
	Limits
	Schedule Schedule
	// Since is when the directory became a volume.
	Since position
	// TrashTime is for how long what is removed stays in Trash. The batches before Emptied count as gone.
	TrashTime Time
	Trash     slot
	Emptied   position
}

// isVolume is also true of the root, which is in the table of volumes only once it has had limits set.
func (t *inodeTable) isVolume(at slot) bool {
	_, ok := t.volumes[at]
	return ok || at == rootSlot
}

// volumeOf returns the innermost volume that a directory is or lies in. In a removed tree, that is the root.
func (t *inodeTable) volumeOf(dir slot) slot {
	for len(t.volumes) > 0 && dir != noSlot {
		if _, ok := t.volumes[dir]; ok {
			return dir
		}
		dir = t.get(dir).parent
	}
	return rootSlot
}

// admit fails unless every volume around a directory has room for that many more names and bytes. Either may
// be negative. What does not grow is never refused, so a volume that is over a lowered quota can be emptied.
func (c Change) admit(dir slot, entries, bytes int64) error {
	for ; len(c.inodes.volumes) > 0 && dir != noSlot; dir = c.inodes.get(dir).parent {
		limits, held := c.inodes.volumes[dir], c.held[dir]
		if c.leased {
			held = Room{}
		}
		if limits.Bytes > 0 && bytes > 0 && c.names.below(dir).stored+held.Bytes+bytes > limits.Bytes {
			return errOverQuota
		}
		if limits.Files > 0 && entries > 0 && c.names.below(dir).entries()+held.Files+entries > limits.Files {
			return errOverMaxFiles
		}
	}
	if entries <= 0 {
		return nil
	}
	return c.checkRoom(int(entries))
}

// SetVolume changes the settings of a volume. With Create, it first makes the directory a volume.
type SetVolume struct {
	Path         string
	Create       bool
	Bytes, Files *int64
	TrashTime    *Time
	Schedule     [Weekly]*uint32
}

func (v SetVolume) applyTo(settings volume) (volume, error) {
	assign(&settings.Bytes, v.Bytes)
	assign(&settings.Files, v.Files)
	assign(&settings.TrashTime, v.TrashTime)
	var scheduled int64
	for i, count := range v.Schedule {
		assign(&settings.Schedule[i], count)
		scheduled += int64(settings.Schedule[i])
	}
	switch {
	case min(settings.Bytes, settings.Files, int64(settings.TrashTime)) < 0:
		return settings, fserr.New(fserr.ErrInvalid, "a quota or a time cannot be negative; use 0 for none")
	case scheduled > maxScheduled:
		return settings, fserr.New(fserr.ErrInvalid, "a schedule may keep %d snapshots in all", maxScheduled)
	}
	return settings, nil
}

// SetVolume takes about as long for a directory of a million files as for an empty one.
func (c Change) SetVolume(v SetVolume) error {
	p, err := c.view.resolve(c.view.At, v.Path, followLink, v.Create)
	if err != nil {
		return err
	}
	settings, err := v.applyTo(c.inodes.volumes[p.at])
	switch {
	case err != nil:
		return err
	case p.at == noSlot && !v.Create:
		return syscall.ENOENT
	case p.at != noSlot && c.inodes.get(p.at).kind() != Directory:
		return syscall.ENOTDIR
	case !v.Create && !c.inodes.isVolume(p.at):
		return errNoVolume
	case v.Create && c.inodes.isVolume(p.at):
		return fserr.New(syscall.EEXIST, "it is a volume already; to change its quotas, use: flatdfs volume set")
	case v.Create && len(c.inodes.volumes) >= maxVolumes:
		return fserr.New(syscall.ENOSPC, "a cluster may have %d volumes", maxVolumes)
	case v.Create && p.at != noSlot:
		err = c.takeInLinks(p.at)
	case v.Create:
		if err = c.admitDirectory(p); err == nil {
			p.at = c.add(p, c.newInode(Directory, defaultDirMode, c.session.Owner), defaultDirMode)
		}
	}
	if err != nil {
		return err
	}
	if v.Create {
		settings.Since = position(c.ids.draw(1))
	} else if settings.TrashTime == 0 && settings.Trash != noSlot {
		settings.Emptied = position(c.ids.draw(1))
	}
	c.edit(p.at, func(*inode) { c.inodes.volumes[p.at] = settings })
	return nil
}

// takeInLinks moves the hidden inodes of the hard links in a directory there, as it becomes a volume.
func (c Change) takeInLinks(dir slot) error {
	if c.names.below(dir).hardLinks > maxConvertedLinks {
		return fserr.New(syscall.EMLINK, "a directory with more than %d hard links or pinned files cannot be made "+
			"a volume; create an empty one, and move them there with: flatdfs mv", maxConvertedLinks)
	}
	inside := map[slot]int{}
	for _, row := range c.names.hardLinksIn(dir) {
		inside[c.names.follow(row)]++
	}
	files := slices.Sorted(maps.Keys(inside))
	for _, at := range files {
		if inside[at] < int(c.names.linkCount(at)) {
			i := slices.IndexFunc(c.names.links[at].rows, func(row slot) bool { return c.names.within(row, dir) })
			return fserr.New(syscall.EXDEV, "%q has a hard link outside the directory; remove that, or make it a copy",
				c.names.path(c.names.links[at].rows[i], rootSlot))
		}
	}
	for _, at := range files {
		c.hide(at, dir)
	}
	return nil
}

// RemoveVolume removes a volume with its directory and, if recursive is set, with all that is in it.
func (c Change) RemoveVolume(path string, recursive bool) error {
	p, err := c.view.existing(c.view.At, path, keepLink)
	switch {
	case err != nil:
		return err
	case !c.inodes.isVolume(p.at):
		return errNoVolume
	case p.at == rootSlot:
		return fserr.New(syscall.EBUSY, "the root volume cannot be removed")
	case !p.isEntry():
		return fserr.New(fserr.ErrInvalid, "name the volume by a path that ends in its name")
	case c.names.below(p.at).volumes > 0:
		return fserr.New(syscall.EBUSY, "there is another volume inside it; remove that first")
	case c.names.below(p.at).entries() > 0 && !recursive:
		return syscall.ENOTEMPTY
	case slices.ContainsFunc(c.snapshots.byVolume[p.at], func(s *snapshot) bool { return !s.IsPart }):
		return fserr.New(syscall.EBUSY, "it has snapshots; remove those first, with: flatdfs snapshot rm")
	}
	var pinned []slot
	for at := range c.names.childrenAfter(p.at, "") {
		if !c.names.isHidden(at) {
			break
		}
		if c.names.links[at].pins > 0 {
			pinned = append(pinned, at)
		}
	}
	for _, at := range pinned { // they can still grow, so they must stay under the quotas around this volume
		c.hide(at, c.inodes.volumeOf(p.dir))
	}
	c.dropLinksIn(p.at)
	c.stamp(p.at)
	if trash := c.inodes.volumes[p.at].Trash; trash != noSlot {
		c.stamp(trash)
		c.attach(trash, removedSlot, removedName(trash, c.lastToSee(p.at)))
	}
	last := c.lastToSee(p.at)
	c.edit(p.at, func(*inode) { delete(c.inodes.volumes, p.at) })
	for _, part := range slices.Clone(c.snapshots.byVolume[p.at]) { // the outer snapshot still needs its rows
		row := part.snapshotRow
		row.Volume = noSlot
		c.snapshots.change(row)
	}
	if c.names.dirs[p.at] == nil {
		c.destroy(p.at)
	} else {
		c.move(p.at, removedSlot, removedName(p.at, last))
	}
	c.touch(p.dir)
	return nil
}

// Volume describes a volume. Its usage includes the volumes inside it, and not its own directory.
type Volume struct {
	Path   string
	Inode  ident.Inode
	Limits Limits
	// UsedBytes are those in blocks. A block that clones share counts for each of them.
	UsedBytes int64
	Counts    // of names
	// FreeBytes and FreeFiles are the least room in this volume and those around it, or nil if none has a limit.
	FreeBytes, FreeFiles *int64
	Claim                string
	Schedule             Schedule
	Snapshots            int
	TrashTime            Time
	TrashBytes           int64
}

// describeVolume looks no further out than root.
func (v View) describeVolume(at, root slot) Volume {
	s, t, settings := v.state, v.state.names.below(at), v.state.inodes.volumes[at]
	out := Volume{
		Path: s.names.path(at, root), Inode: s.inodes.get(at).id(at), Limits: settings.Limits, UsedBytes: t.stored,
		Schedule: settings.Schedule, Snapshots: len(s.snapshots.byVolume[at]),
		TrashTime: settings.TrashTime, TrashBytes: s.names.below(settings.Trash).stored,
		Counts: Counts{int64(t.files), int64(t.directories), int64(t.symlinks), t.size},
	}
	if claim, ok := s.xattrs.sets[s.inodes.extras(at).xattrs].Get(wire.ClaimXattr); ok {
		out.Claim = strings.ToValidUTF8(claim[:min(len(claim), maxClaimLength)], "?")
	}
	lower := func(free **int64, limit, used int64) {
		if room := max(limit-used, 0); limit > 0 && (*free == nil || room < **free) {
			*free = &room
		}
	}
	for ; ; at = s.inodes.get(at).parent {
		lower(&out.FreeBytes, s.inodes.volumes[at].Bytes, s.names.below(at).stored)
		lower(&out.FreeFiles, s.inodes.volumes[at].Files, s.names.below(at).entries())
		if at == root {
			return out
		}
	}
}

// VolumeOf describes the volume that an entry is or lies in. The view's root counts as a volume.
func (v View) VolumeOf(info Info) (Volume, error) {
	root, err := v.root()
	if err != nil {
		return Volume{}, err
	}
	at := v.state.dotSnapshots().volumeSlot(info.Inode)
	if !v.state.names.within(at, root.at) {
		at = root.at
	}
	return v.describeVolume(at, root.at), nil
}

// visibleVolumes returns the view's root and the volumes below it, in no order.
func (v View) visibleVolumes() (root slot, all []slot, err error) {
	p, err := v.root()
	if err != nil {
		return 0, nil, err
	}
	all = []slot{p.at}
	if v.state.names.below(p.at).volumes > 0 {
		for at := range v.state.inodes.volumes {
			if at != p.at && (p.at == rootSlot || v.state.names.within(at, p.at)) {
				all = append(all, at)
			}
		}
	}
	return p.at, all, nil
}

// Volumes returns up to limit volumes that follow the one with the inode after, which may be zero.
func (v View) Volumes(after ident.Inode, limit int) (volumes []Volume, more bool, err error) {
	root, all, err := v.visibleVolumes()
	all = slices.DeleteFunc(all, func(at slot) bool { return at <= slot(after) })
	slices.Sort(all)
	for _, at := range all[:min(len(all), limit)] {
		volumes = append(volumes, v.describeVolume(at, root))
	}
	return volumes, len(all) > limit, err
}

// FullestVolumes returns the view's root, and after it the volumes that
// are nearest to a limit, up to limit in all. It also returns how many there are.
func (v View) FullestVolumes(limit int) (volumes []Volume, count int, err error) {
	root, all, err := v.visibleVolumes()
	if err != nil {
		return nil, 0, err
	}
	type ranked struct {
		at   slot
		full float64
	}
	order := make([]ranked, 0, len(all))
	for _, at := range all[1:] {
		limits, t, r := v.state.inodes.volumes[at], v.state.names.below(at), ranked{at: at}
		if limits.Bytes > 0 {
			r.full = float64(t.stored) / float64(limits.Bytes)
		}
		if limits.Files > 0 {
			r.full = max(r.full, float64(t.entries())/float64(limits.Files))
		}
		order = append(order, r)
	}
	slices.SortFunc(order, func(a, b ranked) int {
		return cmp.Or(cmp.Compare(b.full, a.full), cmp.Compare(a.at, b.at))
	})
	volumes = []Volume{v.describeVolume(root, root)}
	for _, r := range order[:min(len(order), limit-1)] {
		volumes = append(volumes, v.describeVolume(r.at, root))
	}
	return volumes, len(all), nil
}

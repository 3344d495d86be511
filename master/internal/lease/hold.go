package lease

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// pollTime is how long a renewal waits for a recall. It is well within a client's patience with a silent master.
	pollTime = time.Second
	// maxLabel bounds each of the strings that describe a mount.
	maxLabel = 256
	// maxRoomVolumes bounds the volumes in which one mount has room reserved.
	maxRoomVolumes = 1024
)

// Begin starts a tenure of an open session, unless that has been done.
func (t *Table) Begin(session ident.Session, tenure ident.Tenure, mount *wire.Mount) {
	if last, _ := t.state.Tenure(session); tenure <= last {
		return
	}
	t.Close(session)
	t.addHolder(session).mount = copyMount(mount)
	t.state.SetTenure(session, tenure, true)
	t.settled = t.state.Latest()
}

// Inherit gives a tenure that has just begun the leases and locks of another session, and ends that one's tenure.
func (t *Table) Inherit(session, from ident.Session) {
	fresh, old := t.holders[session], t.holders[from]
	if fresh == nil || old == nil || old == fresh || len(fresh.leases)+len(fresh.locked) > 0 {
		return
	}
	// The two swap sessions, so that calls which wait for the old one go on waiting.
	old.session, old.mount, old.lockSerial, old.heir, fresh.session = session, fresh.mount, 0, true, from
	old.room, fresh.room = fresh.room, old.room
	t.holders[session], t.holders[from] = old, fresh
	t.revoke(fresh)
}

func copyMount(m *wire.Mount) *wire.Mount {
	cut := func(b []byte) []byte { return slices.Clone(b[:min(len(b), maxLabel)]) }
	return &wire.Mount{
		Host:   strings.ToValidUTF8(string(cut([]byte(m.GetHost()))), "?"),
		Folder: cut(m.GetFolder()), Root: cut(m.GetRoot()), ReadOnly: m.GetReadOnly(), RootInode: m.GetRootInode(),
	}
}

// Check fails unless a tenure goes on.
func (t *Table) Check(session ident.Session, tenure ident.Tenure) error {
	if last, holding := t.state.Tenure(session); !holding || last != tenure {
		return fserr.ErrLeasesLost
	}
	return nil
}

// Hold takes the claims and returns of a mount whose tenure has been checked, renews its leases, and
// tells it of recalls. If there is none to tell of, it may ask to be called again.
func (t *Table) Hold(session ident.Session, r *wire.Hold, arrived time.Time, reply *wire.Reply) (*Wait, error) {
	h, now := t.holders[session], t.cfg.Now()
	if reply.More = h.heir; h.heir && r.ReturnInherited {
		h.heir = false
		for _, l := range h.leases {
			t.lower(l, None)
		}
	}
	for _, back := range r.Returns {
		if l := h.leases[ident.Inode(back.Inode)]; l != nil && l.serial == back.Serial {
			t.lower(l, max(back.Mode, None))
		}
	}
	if _, unclaimed := t.unclaimed[h]; unclaimed {
		if r.Claim == t.cfg.ID && !t.takeClaims(h, r) {
			return nil, fserr.ErrLeasesLost
		}
		if r.Claim != t.cfg.ID || !r.Claimed {
			reply.Claim = t.cfg.ID
			return nil, nil
		}
	}
	overdue := false
	for l := range h.recalls {
		overdue = overdue || now.Sub(l.recalledAt) > maxRecallTime
		if r.Repeat {
			l.told = false
		}
		if (r.Wait || r.Repeat) && !l.told && len(reply.Leases) < wire.MaxListedLeases {
			l.told = true
			reply.Leases = append(reply.Leases, &wire.Lease{Inode: uint64(l.inode), Mode: l.keep, Serial: l.serial})
		}
	}
	if !overdue {
		h.expires, reply.LeaseNanos = now.Add(TTL), int64(TTL)
	}
	if until := arrived.Add(pollTime); r.Wait && len(reply.Leases) == 0 && now.Before(until) {
		return &Wait{h.recalled.channel(), until}, nil
	}
	return nil, nil
}

func (t *Table) takeClaims(h *holder, r *wire.Hold) (ok bool) {
	if namespace.Seq(r.Seen) > t.inherited { // the mount may remember what a restore of etcd has undone
		t.revoke(h)
		return false
	}
	for _, claim := range r.Claims {
		if claim.Mode > None && !t.restore(h, ident.Inode(claim.Inode), min(claim.Mode, Write), claim.Serial) {
			return false
		}
	}
	if r.Claimed {
		h.mount = copyMount(r.Mount)
		delete(t.unclaimed, h)
		h.gaveWay.fire()
	}
	return true
}

// ReserveRoom replaces what a mount has reserved in a volume. id is an inode in it.
func (t *Table) ReserveRoom(session ident.Session, volume, id ident.Inode, want namespace.Room) namespace.Room {
	h := t.holders[session]
	t.state.ReleaseRoom(h.room[volume])
	delete(h.room, volume)
	if want == (namespace.Room{}) || len(h.room) >= maxRoomVolumes {
		return namespace.Room{}
	}
	h.room[volume] = t.state.HoldRoom(id, want)
	return h.room[volume].Room
}

// Hosts returns those that have each directory mounted, in order. It leaves out the mounts that are silent.
func (t *Table) Hosts() map[ident.Inode][]string {
	hosts, now := map[ident.Inode][]string{}, t.cfg.Now()
	for _, h := range t.holders {
		if root := ident.Inode(h.mount.GetRootInode()); !now.After(h.expires) {
			hosts[root] = append(hosts[root], h.mount.GetHost())
		}
	}
	for root, list := range hosts {
		slices.Sort(list)
		hosts[root] = slices.Compact(list)
	}
	return hosts
}

// Mounts describes up to limit mounts, the oldest first, and returns how many there are.
func (t *Table) Mounts(limit int) (mounts []*wire.MountStatus, count int64) {
	for _, id := range slices.Sorted(maps.Keys(t.holders))[:min(len(t.holders), limit)] {
		h := t.holders[id]
		mounts = append(mounts, &wire.MountStatus{
			Mount: cmp.Or(h.mount, new(wire.Mount)), ReadLeases: int64(len(h.leases)) - h.writes, WriteLeases: h.writes,
			LockedFiles: int64(len(h.locked)), Silent: t.cfg.Now().After(h.expires),
		})
	}
	return mounts, int64(len(t.holders))
}

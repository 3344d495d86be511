package namespace

import "github.com/flatdfs/flatdfs/internal/ident"

// RoomShare is the inverse of the part of a volume's room that one mount can reserve. Others can be refused that
// much too early, until the mount has used the room or has given it back.
const RoomShare = 4

// Room is an amount of both things that a volume may limit.
type Room struct{ Bytes, Files int64 }

// HeldRoom is room that only leased changes may use.
type HeldRoom struct {
	Room
	volumes []slot
}

// VolumeID returns the volume that an inode is or lies in. The view's root counts as a volume.
func (v View) VolumeID(id ident.Inode) ident.Inode {
	root, _ := v.root()
	at := v.state.dotSnapshots().volumeSlot(id)
	if !v.state.names.within(at, root.at) {
		at = root.at
	}
	return v.state.inodes.get(at).id(at)
}

// HoldRoom reserves up to want in the volumes around an inode that exists.
func (s *State) HoldRoom(id ident.Inode, want Room) HeldRoom {
	h := HeldRoom{Room: want}
	for at := slot(id); at != noSlot; at = s.inodes.get(at).parent {
		limits, held := s.inodes.volumes[at].Limits, s.held[at]
		if limits == (Limits{}) {
			continue
		}
		used := s.names.below(at)
		if h.volumes = append(h.volumes, at); limits.Bytes > 0 {
			h.Bytes = min(h.Bytes, (limits.Bytes-used.stored-held.Bytes)/RoomShare)
		}
		if limits.Files > 0 {
			h.Files = min(h.Files, (limits.Files-used.entries()-held.Files)/RoomShare)
		}
	}
	h.Room = Room{max(h.Bytes, 0), max(h.Files, 0)}
	s.addHeld(h, +1)
	return h
}

// ReleaseRoom undoes HoldRoom.
func (s *State) ReleaseRoom(h HeldRoom) { s.addHeld(h, -1) }

func (s *State) addHeld(h HeldRoom, sign int64) {
	for _, at := range h.volumes {
		sum := Room{s.held[at].Bytes + sign*h.Bytes, s.held[at].Files + sign*h.Files}
		if s.held[at] = sum; sum == (Room{}) {
			delete(s.held, at)
		}
	}
}

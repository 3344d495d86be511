package mount

import (
	"context"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// roomIdle is how long reserved room is kept unused, and how long a mount that got too little does without.
const roomIdle = time.Second

// roomAsked is much, since a mount commits all that it has before it asks again. The master gives less near a limit.
var roomAsked = room{bytes: 4 << 30, files: 1 << 20}

type room struct{ bytes, files int64 }

// credit is room in one volume that the master has set aside for the mount's
// unsent changes. Without it a change goes to the master, which knows whether it fits.
type credit struct {
	left          room
	held, asking  bool
	used, refused time.Time
	// leases counts the write leases in the volume, and voided how often the room has become worthless.
	leases, voided int
}

func (cr *credit) void() { cr.left, cr.voided = room{}, cr.voided+1 }

func (t *tenure) credit(volume ident.Inode) *credit {
	if t.room[volume] == nil {
		t.room[volume] = new(credit)
	}
	return t.room[volume]
}

func (t *tenure) roomRequest(at ident.Inode, r *wire.Room) *wire.Request {
	op := &wire.Request_ReserveRoom{ReserveRoom: &wire.ReserveRoom{Room: r}}
	return &wire.Request{Tenure: uint64(t.number), At: uint64(at), Op: op}
}

// hasRoom reports whether the volume of a cached node may grow by that much, and reserves more if need be.
func (c *call) hasRoom(n *node, need room) (bool, error) {
	t, volume := c.tenure, n.cover.volume
	cr := t.credit(volume)
	fits := func() bool { return cr.left.bytes >= need.bytes && cr.left.files >= need.files }
	switch {
	case need == room{}:
		return true, nil
	case c.rescue.bytes > c.maxUnsent:
		return false, nil
	case cr.asking:
		return true, c.waitFor(func() bool { return !cr.asking })
	case fits():
		return true, nil
	case time.Since(cr.refused) < roomIdle:
		return false, nil
	}
	cr.asking, cr.left = true, room{}
	c.spawn(func(c *call) {
		if c.reserve(t, cr, n.inode); !fits() {
			if cr.refused = time.Now(); cr.held { // or it would count against the changes that now go to the master
				c.giveRoomBack(t, volume, cr)
			}
		}
		cr.asking = false
		c.broadcast()
	})
	return true, c.waitFor(func() bool { return !cr.asking })
}

func (c *call) reserve(t *tenure, cr *credit, at ident.Inode) {
	if t.sealAll(); c.drain(t, t.queue.last) != nil {
		return
	}
	var reply *wire.Reply
	asked, voided := &wire.Room{Bytes: roomAsked.bytes, Files: roomAsked.files}, cr.voided
	trusted := cr.leases > 0
	_ = c.unlocked(func() { reply, _ = t.session.Call(t.ctx, t.roomRequest(at, asked)) }) // a failure gives no room
	if cr.held, cr.used = true, time.Now(); trusted && cr.voided == voided {
		cr.left = room{reply.GetRoom().GetBytes(), reply.GetRoom().GetFiles()}
	}
}

func (t *tenure) spend(n *node, used room, now time.Time) {
	if cr := t.room[n.cover.volume]; cr != nil && used.bytes+used.files > 0 {
		cr.left, cr.used = room{cr.left.bytes - used.bytes, cr.left.files - used.files}, now
	}
}

// returnRoom gives back the room that is not being used, so that others can fill the volume to its quota.
func (m *Mount) returnRoom(t *tenure, now time.Time) {
	if len(t.queue.changes)+len(t.dirty) > 0 {
		return
	}
	for volume, cr := range t.room {
		if cr.held && !cr.asking && now.Sub(cr.used) > roomIdle {
			cr.asking = true
			m.spawn(func(c *call) {
				c.giveRoomBack(t, volume, cr)
				cr.asking = false
				c.broadcast()
			})
		}
	}
}

func (c *call) giveRoomBack(t *tenure, volume ident.Inode, cr *credit) {
	cr.held, cr.left = false, room{}
	_ = c.unlocked(func() { _, _ = t.session.Call(t.ctx, t.roomRequest(volume, nil)) })
}

// refillBelow is early enough that a program which creates files at full speed does not run out.
const refillBelow = 512

// inodePool has the numbers for what the mount creates under leases.
type inodePool struct {
	free     []ident.Inode
	fetching bool
	failed   time.Time
}

// hasInode reports whether takeInode may be called.
func (c *call) hasInode() (bool, error) {
	t := c.tenure
	p := &t.inodes
	if len(p.free) < refillBelow && !p.fetching && (len(p.free) == 0 || time.Since(p.failed) > linger) {
		p.fetching = true
		c.spawn(func(c *call) { c.refill(t.ctx, t) })
	}
	err := c.waitFor(func() bool { return len(p.free) > 0 || !p.fetching })
	return len(p.free) > 0, err
}

func (c *call) refill(ctx context.Context, t *tenure) {
	p := &t.inodes
	if len(p.free) == 0 { // the master limits the numbers that it has not seen used
		_ = c.drain(t, t.queue.last)
	}
	var more []ident.Inode
	_ = c.unlocked(func() { more, _ = t.session.ReserveInodes(ctx) })
	if p.free, p.fetching = append(p.free, more...), false; len(more) == 0 {
		p.failed = time.Now()
	}
	c.broadcast()
}

func (t *tenure) takeInode() ident.Inode {
	id := t.inodes.free[0]
	t.inodes.free = t.inodes.free[1:]
	return id
}

package lease

import (
	"errors"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// mount is what a mount believes, from the replies that have reached it.
type mount struct {
	session ident.Session
	tenure  ident.Tenure
	until   time.Time
	leases  map[ident.Inode]*wire.Lease
	recalls []*wire.Lease
}

type world struct {
	*Table
	t   *testing.T
	now time.Time
}

func newWorld(t *testing.T) *world {
	w, state := &world{t: t, now: time.Unix(1_800_000_000, 0)}, namespace.New()
	state.FinishLoading(0)
	state.BeginIDRange(0, 1)
	state.Upgrade(0)
	w.Table = New(Config{Now: func() time.Time { return w.now }, ID: 2}, state)
	return w
}

func (w *world) failOver() { w.Table = New(Config{Now: w.cfg.Now, ID: w.cfg.ID + 2<<40}, w.state) }

func (w *world) mount() *mount {
	session, err := w.state.OpenSession(namespace.Owner{}, 0)
	if err != nil {
		w.t.Fatal(err)
	}
	m := &mount{session: session}
	w.renew(m)
	return m
}

// renew does what a mount's loop does: it starts afresh, makes its claims, or hears of recalls.
func (w *world) renew(m *mount) {
	if w.Check(m.session, m.tenure) != nil {
		*m = mount{session: m.session, tenure: m.tenure + 1, leases: map[ident.Inode]*wire.Lease{}}
		w.Begin(m.session, m.tenure, new(wire.Mount))
	}
	reply := w.hold(m, &wire.Hold{Repeat: true})
	if reply.Claim != 0 {
		claim := &wire.Hold{Claim: reply.Claim, Claimed: true}
		for _, l := range m.leases {
			claim.Claims = append(claim.Claims, l)
		}
		reply = w.hold(m, claim)
	}
	if m.recalls = reply.Leases; reply.LeaseNanos > 0 {
		m.until = w.now.Add(time.Duration(reply.LeaseNanos))
	}
}

func (w *world) hold(m *mount, r *wire.Hold) *wire.Reply {
	reply := new(wire.Reply)
	if _, err := w.Hold(m.session, r, w.now, reply); err != nil {
		w.t.Fatal(err)
	}
	return reply
}

func (w *world) giveBack(m *mount) {
	for _, r := range m.recalls {
		if l := m.leases[ident.Inode(r.Inode)]; l != nil {
			l.Mode = min(l.Mode, r.Mode)
		}
	}
	if w.Check(m.session, m.tenure) == nil {
		w.hold(m, &wire.Hold{Returns: m.recalls})
	}
	m.recalls = nil
}

func (w *world) trusts(m *mount, id ident.Inode) Mode {
	if w.now.After(m.until) {
		return None
	}
	return m.leases[id].GetMode()
}

func footprint(id ident.Inode, use namespace.Use) *namespace.Footprint {
	return &namespace.Footprint{Marks: []namespace.Mark{{Inode: id, Use: use}}}
}

func TestNoCallRunsAgainstALeaseThatAMountTrusts(t *testing.T) {
	var ran, waited int
	for seed := range uint64(200) {
		r, w := rand.New(rand.NewPCG(seed, 0)), newWorld(t)
		mounts := []*mount{w.mount(), w.mount(), w.mount()}
		for step := range 300 {
			m, id, use := mounts[r.IntN(3)], ident.Inode(100+r.IntN(4)), namespace.Use(r.IntN(2))
			switch action := r.IntN(20); {
			case action == 0:
				w.failOver()
			case action < 4:
				w.now = w.now.Add(time.Duration(r.Int64N(int64(TTL))))
				w.Tick()
			case action < 10:
				w.renew(m)
			case action < 13:
				w.giveBack(m)
			case w.Check(m.session, m.tenure) != nil:
			case w.Clear(m.session, footprint(id, use)) != nil:
				waited++
			default:
				ran++
				if l := w.Grant(m.session, id, Read+Mode(r.IntN(2))); l != nil {
					m.leases[id] = l
				}
				exclusive := use == namespace.Changes || w.trusts(m, id) == Write
				for _, other := range mounts {
					if theirs := w.trusts(other, id); other != m && (theirs == Write || theirs == Read && exclusive) {
						t.Fatalf("seed %d, step %d: a call ran while another mount trusts a %v", seed, step, theirs)
					}
				}
			}
		}
	}
	if ran < 1000 || waited < 1000 {
		t.Errorf("%d calls ran and %d waited, which tests too little", ran, waited)
	}
}

func TestASilentMountLosesItsLeasesOnlyWhenOneIsWanted(t *testing.T) {
	w := newWorld(t)
	m := w.mount()
	w.Grant(m.session, 100, Write)
	if wait := w.Clear(0, footprint(100, namespace.Reads)); wait == nil || !wait.Until.Equal(w.now.Add(TTL)) {
		t.Fatalf("a reader is told to wait for %+v", wait)
	}
	w.now = w.now.Add(10 * TTL)
	if w.Clear(0, footprint(101, namespace.Changes)) != nil || w.Check(m.session, m.tenure) != nil {
		t.Fatal("a call on another directory has met the mount")
	}
	if w.Clear(0, footprint(100, namespace.Reads)) != nil {
		t.Fatal("a reader waits for a lease that has run out")
	}
	if w.failOver(); !errors.Is(w.Check(m.session, m.tenure), fserr.ErrLeasesLost) || w.AwaitClaims() != nil {
		t.Fatal("the next leader does not know of the revocation")
	}
}

func TestAMountThatKeepsARecalledLeaseRunsOut(t *testing.T) {
	w := newWorld(t)
	m, start := w.mount(), w.now
	w.Grant(m.session, 100, Read)
	for w.Clear(0, footprint(100, namespace.Changes)) != nil {
		if w.now = w.now.Add(time.Second); w.now.Sub(start) > maxRecallTime+2*TTL {
			t.Fatal("a writer still waits")
		}
		w.renew(m)
	}
	if w.now.Sub(start) < maxRecallTime {
		t.Errorf("the mount had only %v", w.now.Sub(start))
	}
}

func TestCollisionsStopLeasesForAWhile(t *testing.T) {
	w := newWorld(t)
	m := w.mount()
	for i := range 3 {
		if m.leases[100] = w.Grant(m.session, 100, Write); m.leases[100].GetMode() != Write {
			t.Fatalf("no lease after %d collisions", i)
		}
		w.Clear(0, footprint(100, namespace.Changes))
		w.renew(m)
		w.giveBack(m)
	}
	if l := w.Grant(m.session, 100, Write); l != nil {
		t.Fatalf("got %v after three collisions", l)
	}
	if w.now = w.now.Add(collisionTime); w.Grant(m.session, 100, Write).GetMode() != Write {
		t.Fatal("no lease after a quiet time")
	}
}

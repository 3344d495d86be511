package diskmon

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// A copy of a disk, such as a cloned volume, has the same ID. If both served, each would get
// some of the writes. So an ID has one owner: the server with the address and the name that
// the log has. Any other that reports the ID makes a claim, which is granted only once the owner
// is down, and only if its disk has every block that the owner should have. An older copy
// can be put in on purpose by giving its server the owner's name.

const (
	maxClaims       = 1 << 16
	maxListedClaims = 256
	// claimLife is how long a claim is remembered after its server has fallen silent.
	claimLife = 2 * DownAfter
	// A claim whose disk lacked a block is checked again, since the block's file may have been removed.
	// The next check waits for recheckAfter, and for recheckRest times as long as the last one took.
	recheckAfter = 10 * time.Second
	recheckRest  = 10
	// retryCheck is the wait after a check that could not be finished.
	retryCheck = 2 * time.Second
)

// Refusal is why a chunkserver may not serve.
type Refusal struct {
	// Final is false while the leader is still finding out, and the server should just ask again.
	Final  bool
	Reason string
}

// Check is an order: ask the server at Address whether its disk has every block of these sets.
type Check struct {
	Disk    ident.Disk
	Address string
	// Sets has the newest first, since those are what an older copy most likely lacks.
	Sets []ident.Set

	claim *claim
	owner string
}

// ErrLacksBlock is the outcome of a Check that found a block missing.
var ErrLacksBlock = errors.New("the disk lacks a block")

type claims struct {
	monitor *Monitor
	all     map[claimKey]*claim
}

type claimKey struct {
	disk          ident.Disk
	address, name string
}

type claim struct {
	device          string
	madeAt, heardAt time.Time
	// isCopy means that this is not just the owner after a restart: the owner
	// has reported since the claim was made, or an earlier master refused it.
	isCopy           bool
	refusal          string // the last final one
	checking, passed bool
	checkedAt        time.Time // when the last check began
	recheckAt        time.Time
}

type verdict int

const (
	granted verdict = iota
	undecided
	refused
)

func isOwner(d namespace.Disk, r *wire.HeartbeatRequest) bool {
	return d.Address == r.Address && d.Server == ServerName(r)
}

// judgeAll refuses the whole server unless it may hold each of its disks.
func (cs claims) judgeAll(r *wire.HeartbeatRequest, e *Effects) {
	for _, report := range r.Disks {
		d, known := cs.monitor.state.Disk(ident.Disk(report.Disk))
		if !known || isOwner(d, r) {
			continue
		}
		v, reason := undecided, "waiting to see that "+d.Server+" no longer serves it"
		if c := cs.note(d.ID, r, report); c != nil {
			if v = cs.judge(c, d, r, report, e); v == refused {
				reason = c.refusal
			}
		}
		if v != granted && (e.Refusal == nil || !e.Refusal.Final) {
			reason = fmt.Sprintf("%s is disk %v and was left untouched: %s", report.Device, d.ID, reason)
			e.Refusal = &Refusal{Final: v == refused, Reason: reason}
		}
	}
}

// note records that a claim was made or repeated. It returns nil if there are too many.
func (cs claims) note(id ident.Disk, r *wire.HeartbeatRequest, report *wire.DiskReport) *claim {
	key, now := claimKey{id, strings.Clone(r.Address), strings.Clone(ServerName(r))}, cs.monitor.cfg.Now()
	c := cs.all[key]
	if c == nil {
		if len(cs.all) >= maxClaims {
			return nil
		}
		c = &claim{device: deviceName(report), madeAt: now}
		cs.all[key] = c
	}
	owner := cs.monitor.disks[id]
	if c.heardAt = now; r.WasRefused || owner != nil && !owner.left && owner.heardAt.After(c.madeAt) {
		c.isCopy = true
	}
	return c
}

func (cs claims) judge(
	c *claim, d namespace.Disk, r *wire.HeartbeatRequest, report *wire.DiskReport, e *Effects,
) verdict {
	m := cs.monitor
	owner := m.disks[d.ID]
	if m.Up(d.ID) && c.isCopy {
		remedy := "stop this chunkserver, or wipe the copy"
		if owner.outdated {
			remedy = "that one lacks blocks, so keep this one, and stop that server if this is the newer"
		}
		c.refusal = fmt.Sprintf("it is a copy of the disk that %s serves; %s", d.Server, remedy)
		return refused
	}
	// A pod that restarts keeps its name and gets a new address.
	restarted := ServerName(r) == d.Server && !c.isCopy
	switch surelyDown := owner != nil && owner.left || m.downFor(d.ID) > DownAfter; {
	case restarted && (surelyDown || owner == nil && !looksOutdated(m.state, report)):
		return granted
	case !surelyDown:
		return undecided
	case owner == nil && cs.isNewerThanLog(report):
		return granted
	case c.checking:
	case c.passed && (owner == nil || owner.heardAt.Before(c.checkedAt)):
		return granted
	case c.passed, m.cfg.Now().After(c.recheckAt):
		c.checking, c.passed, c.checkedAt = true, false, m.cfg.Now()
		m.state.SealSetsOn(d.ID) // or a block that the owner stored last could be committed after the check
		sets := expected(m.state, d.ID).sets
		slices.SortFunc(sets, func(a, b ident.Set) int { return cmp.Compare(b, a) })
		e.Checks = append(e.Checks, Check{d.ID, strings.Clone(r.Address), sets, c, d.Server})
	}
	if c.refusal != "" {
		return refused
	}
	return undecided
}

// isNewerThanLog reports whether the log was restored from a backup that is older than the disk.
// The log may then name blocks that were rightly freed since, so the disk cannot be checked against it.
func (cs claims) isNewerThanLog(report *wire.DiskReport) bool {
	m := cs.monitor
	return m.cfg.AfterRestore && m.state.IsFromLostHistory(report.Mark) &&
		uint64(expected(m.state, ident.Disk(report.Disk)).newest) <= report.Mark
}

// Checked takes the outcome of a Check: nil, ErrLacksBlock, or why it could not be finished.
func (m *Monitor) Checked(check Check, err error) {
	c := check.claim
	switch c.checking, c.passed = false, err == nil; {
	case errors.Is(err, ErrLacksBlock):
		c.recheckAt = m.cfg.Now().Add(max(recheckAfter, recheckRest*m.since(c.checkedAt)))
		c.refusal = fmt.Sprintf("it lacks blocks that %s should have on it, so it may be an older copy. "+
			"If there is a newer one, bring that back. "+
			"To use this one as it is, stop its chunkserver for %v and start it with --name %[1]s",
			check.owner, claimLife+TickInterval)
	case err != nil:
		c.recheckAt = m.cfg.Now().Add(retryCheck)
	}
}

func (cs claims) forgetSilent() {
	maps.DeleteFunc(cs.all, func(_ claimKey, c *claim) bool { return cs.monitor.since(c.heardAt) > claimLife })
}

// Refused lists the copies of disks that may not serve.
func (m *Monitor) Refused() (list []*wire.RefusedDisk) {
	for key, c := range m.claims.all {
		if c.refusal != "" && len(list) < maxListedClaims {
			list = append(list, &wire.RefusedDisk{
				Disk: uint64(key.disk), Address: key.address, Name: key.name, Device: c.device, Reason: c.refusal,
			})
		}
	}
	slices.SortFunc(list, func(a, b *wire.RefusedDisk) int {
		return cmp.Or(cmp.Compare(a.Address, b.Address), cmp.Compare(a.Disk, b.Disk))
	})
	return list
}

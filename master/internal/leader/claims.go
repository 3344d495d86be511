package leader

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// A copy of a disk, such as a cloned volume, has the same ID. If both served, each would get
// some of the writes. So an ID has one holder: the server with the address and the name that
// the log has. Any other that reports the ID makes a claim, which is granted only once the holder
// is down, and only if its disk has every block that the holder should have. An older copy
// can be put in on purpose by giving its server the holder's name.

const (
	maxClaims       = 1 << 16
	maxListedClaims = 256
	// claimLife is how long a claim is remembered after its server has fallen silent.
	claimLife = 2 * downAfter
	// A claim whose disk lacked a block is checked again, since the block's file may have been removed.
	// The next check waits for recheckAfter, and for recheckRest times as long as the last one took.
	recheckAfter = 10 * time.Second
	recheckRest  = 10
)

type claimKey struct {
	disk          ident.Disk
	address, name string
}

func isHolder(d namespace.Disk, r *wire.HeartbeatRequest) bool {
	return d.Address == r.Address && d.Server == serverName(r)
}

type claim struct {
	device           string
	madeAt, heardAt  time.Time
	beside           bool   // the holder has reported since, or a master refused it before, so this is not the holder after a restart
	refusal          string // empty while it may still be just that
	checking, passed bool
	checkedAt        time.Time // when the last check began
	recheckAt        time.Time
}

var errOlderCopy = errors.New("the disk lacks a block")

// checkClaims refuses a whole server unless it may hold each of its disks.
func (t *Term) checkClaims(r *wire.HeartbeatRequest) (err error) {
	for _, report := range r.Disks {
		if d, known := t.state.Disk(ident.Disk(report.Disk)); known && !isHolder(d, r) {
			if code, reason := t.judgeClaim(d, r, report); code != codes.OK && status.Code(err) != codes.AlreadyExists {
				err = status.Errorf(code, "%s is disk %v and was left untouched: %s", report.Device, d.ID, reason)
			}
		}
	}
	return err
}

// judgeClaim returns OK, or why a server may not hold a disk now: AlreadyExists for a refusal, and Aborted until it is known.
func (t *Term) judgeClaim(d namespace.Disk, r *wire.HeartbeatRequest, report *wire.DiskReport) (codes.Code, string) {
	waiting := "waiting to see that " + d.Server + " no longer serves it"
	key, holder := claimKey{d.ID, strings.Clone(r.Address), strings.Clone(serverName(r))}, t.disks[d.ID]
	c := t.claims[key]
	if c == nil {
		if len(t.claims) >= maxClaims {
			return codes.Aborted, waiting
		}
		c = &claim{device: deviceName(report), madeAt: time.Now()}
		t.claims[key] = c
	}
	if c.heardAt = time.Now(); r.WasRefused || holder != nil && !holder.left && holder.heardAt.After(c.madeAt) {
		c.beside = true
	}
	if holder.up() && c.beside {
		remedy := "stop this chunkserver, or wipe the copy"
		if holder.outdated {
			remedy = "that one lacks blocks, so keep this one, and stop that server if this is the newer"
		}
		c.refusal = fmt.Sprintf("it is a copy of the disk that %s serves; %s", d.Server, remedy)
		return codes.AlreadyExists, c.refusal
	}
	restarted := key.name == d.Server && !c.beside
	switch surelyDown := holder != nil && holder.left || t.downFor(d.ID) > downAfter; {
	case restarted && (surelyDown || holder == nil && !t.looksOutdated(report)):
		return codes.OK, ""
	case !surelyDown:
		return codes.Aborted, waiting
	case t.afterRestore && holder == nil && t.state.IsFromLostHistory(report.Mark) && uint64(t.expected(d.ID).newest) <= report.Mark:
		return codes.OK, "" // the log is the older one here, and may name blocks that were rightly freed
	case c.checking:
	case c.passed && (holder == nil || holder.heardAt.Before(c.checkedAt)):
		return codes.OK, ""
	case c.passed, time.Now().After(c.recheckAt):
		c.checking, c.passed, c.checkedAt = true, false, time.Now()
		t.sealSetsOn(d.ID) // or a block that the holder stored last could be committed after the check
		go t.checkClaim(key, c, d.Server)
	}
	if c.refusal != "" {
		return codes.AlreadyExists, c.refusal
	}
	return codes.Aborted, waiting
}

func (t *Term) checkClaim(key claimKey, c *claim, holder string) {
	err := t.hasEveryBlock(t.ctx, key)
	t.mu.Lock()
	defer t.mu.Unlock()
	switch c.checking, c.passed = false, err == nil; {
	case errors.Is(err, errOlderCopy):
		c.recheckAt = time.Now().Add(max(recheckAfter, recheckRest*time.Since(c.checkedAt)))
		c.refusal = fmt.Sprintf("it lacks blocks that %s should have on it, so it may be an older copy. If there is a newer one, bring that back. "+
			"To use this one as it is, stop its chunkserver for %v and start it with --name %[1]s", holder, claimLife+housekeepInterval)
	case err != nil:
		c.recheckAt = time.Now().Add(retryFailed)
	}
}

func (t *Term) hasEveryBlock(ctx context.Context, key claimKey) error {
	conn, err := t.servers.Conn(key.address, 0)
	if err != nil {
		return err
	}
	t.mu.RLock()
	sets := t.expected(key.disk).sets
	t.mu.RUnlock()
	slices.Sort(sets)
	for _, set := range slices.Backward(sets) { // an older copy most likely lacks the newest
		t.mu.RLock()
		blocks := ident.Convert[uint64](t.state.Blocks(set))
		t.mu.RUnlock()
		for len(blocks) > 0 {
			asking, cancel := context.WithTimeout(ctx, orderTimeout)
			asked := blocks[:min(len(blocks), wire.MaxListedBlocks)]
			reply, err := conn.Orders.Check(asking, &wire.CheckRequest{Disk: uint64(key.disk), Blocks: asked})
			switch cancel(); {
			case err != nil:
				return err
			case len(reply.Missing) > 0:
				return errOlderCopy
			case reply.Done == 0 || int(reply.Done) > len(asked):
				return errNoProgress
			}
			blocks = blocks[reply.Done:]
		}
	}
	return nil
}

// holdings is what the log says that a disk has.
type holdings struct {
	sets   []ident.Set
	blocks int64
	newest ident.Block
}

func (t *Term) expected(disk ident.Disk) (h holdings) {
	for set := range t.state.Sets() {
		if slices.Contains(set.Disks, disk) {
			h.sets, h.blocks = append(h.sets, set.ID), h.blocks+t.state.Usage(set.ID).Blocks
			h.newest = max(h.newest, t.state.NewestBlock(set.ID))
		}
	}
	return h
}

// looksOutdated is a quick test of a disk that was just opened. Its inventory finds whatever this misses.
func (t *Term) looksOutdated(report *wire.DiskReport) bool {
	want := t.expected(ident.Disk(report.Disk))
	return report.Blocks < want.blocks || report.NewestBlock != 0 && ident.Block(report.NewestBlock) < want.newest
}

func (t *Term) forgetClaims() {
	maps.DeleteFunc(t.claims, func(_ claimKey, c *claim) bool { return time.Since(c.heardAt) > claimLife })
}

func (t *Term) refusedDisks() (refused []*wire.RefusedDisk) {
	for key, c := range t.claims {
		if c.refusal != "" && len(refused) < maxListedClaims {
			refused = append(refused, &wire.RefusedDisk{Disk: uint64(key.disk), Address: key.address, Name: key.name, Device: c.device, Reason: c.refusal})
		}
	}
	slices.SortFunc(refused, func(a, b *wire.RefusedDisk) int {
		return cmp.Or(cmp.Compare(a.Address, b.Address), cmp.Compare(a.Disk, b.Disk))
	})
	return refused
}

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
// some of the writes. So an ID has one holder: the server at the address that the log has.
// A server elsewhere that reports the ID makes a claim, which is granted only once the holder
// is down, and only if its disk has every block that the holder should have. An older copy
// can be put in on purpose by giving its server the holder's name.

const (
	maxClaims       = 1 << 16
	maxListedClaims = 256
	// claimLife is how long a claim is remembered after its server has fallen silent.
	claimLife = 2 * downAfter
	// A claim whose disk lacked a block is checked again, since the block's file may have been removed.
	recheckAfter = 10 * time.Second
)

type claimKey struct {
	disk    ident.Disk
	address string
}

type claim struct {
	name, device     string
	madeAt, heardAt  time.Time
	beside           bool   // the holder has reported since, so this is not the holder after a restart
	refusal          string // empty while it may still be just that
	checking, passed bool
	checkedAt        time.Time // when the last check began
}

var errOlderCopy = errors.New("the disk lacks a block")

// checkClaims refuses a whole server unless it may hold each of its disks.
func (t *Term) checkClaims(r *wire.HeartbeatRequest) (err error) {
	for _, report := range r.Disks {
		if d, known := t.state.Disk(ident.Disk(report.Disk)); known && d.Address != r.Address {
			if reason := t.judgeClaim(d, r, report); reason != "" && err == nil {
				err = status.Errorf(codes.AlreadyExists, "%s is disk %v and was left untouched: %s", report.Device, d.ID, reason)
			}
		}
	}
	return err
}

// judgeClaim returns why a server may not hold a disk now, or "".
func (t *Term) judgeClaim(d namespace.Disk, r *wire.HeartbeatRequest, report *wire.DiskReport) string {
	waiting := "waiting to see that " + d.Server + " no longer serves it"
	key, holder := claimKey{d.ID, strings.Clone(r.Address)}, t.disks[d.ID]
	c := t.claims[key]
	if c == nil {
		if len(t.claims) >= maxClaims {
			return waiting
		}
		c = &claim{name: strings.Clone(serverName(r)), device: deviceName(report), madeAt: time.Now()}
		t.claims[key] = c
	}
	if c.heardAt = time.Now(); holder != nil && !holder.left && holder.heardAt.After(c.madeAt) {
		c.beside = true
	}
	if holder.up() && c.beside {
		c.refusal = fmt.Sprintf("it is a copy of the disk that %s serves; stop this chunkserver, or wipe the copy", d.Server)
		return c.refusal
	}
	restarted := c.name == d.Server && !c.beside
	switch surelyDown := holder != nil && holder.left || t.downFor(d.ID) > downAfter; {
	case restarted && (surelyDown || holder == nil && !t.looksOutdated(report)):
		return ""
	case !surelyDown:
		return waiting
	case t.state.IsFromLostHistory(report.Mark) && uint64(t.expected(d.ID).newest) <= report.Mark:
		return "" // the log is the older one here, and may name blocks that were rightly freed
	case c.checking:
	case c.passed && (holder == nil || holder.heardAt.Before(c.checkedAt)):
		return ""
	case c.passed, time.Since(c.checkedAt) > recheckAfter:
		c.checking, c.passed, c.checkedAt = true, false, time.Now()
		t.sealSetsOn(d.ID) // or a block that the holder stored last could be committed after the check
		go t.checkClaim(key, c, d.Server)
	}
	return cmp.Or(c.refusal, waiting)
}

func (t *Term) checkClaim(key claimKey, c *claim, holder string) {
	err := t.hasEveryBlock(t.ctx, key)
	t.mu.Lock()
	defer t.mu.Unlock()
	switch c.checking, c.passed = false, err == nil; {
	case errors.Is(err, errOlderCopy):
		c.refusal = fmt.Sprintf("it is an older copy of the disk that %s had, and lacks blocks that were stored there. Bring that disk back. "+
			"If it is gone for good, wipe the copy if other disks have its blocks, or else stop this chunkserver for %v and start it with --name %[1]s",
			holder, claimLife+housekeepInterval)
	case err != nil:
		c.checkedAt = time.Now().Add(retryFailed - recheckAfter)
	}
}

func (t *Term) hasEveryBlock(ctx context.Context, key claimKey) error {
	lane, err := t.servers.Lane(key.address, 0)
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
			reply, err := lane.Orders.Check(asking, &wire.CheckRequest{Disk: uint64(key.disk), Blocks: asked})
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
			refused = append(refused, &wire.RefusedDisk{Disk: uint64(key.disk), Address: key.address, Name: c.name, Device: c.device, Reason: c.refusal})
		}
	}
	slices.SortFunc(refused, func(a, b *wire.RefusedDisk) int {
		return cmp.Or(cmp.Compare(a.Address, b.Address), cmp.Compare(a.Disk, b.Disk))
	})
	return refused
}

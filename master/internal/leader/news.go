package leader

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/master/internal/placement"
	"github.com/flatdfs/flatdfs/master/internal/platform"
)

// news remembers what operators were last told, so that they hear of each change once.
type news struct {
	disks      map[ident.Disk]string
	down       map[ident.Disk]bool
	standing   map[string]bool // reasons of the warnings that still hold
	copying    bool
	copied     int64     // at the last look
	copiedFrom int64     // when this bout of copying began
	warnedAt   time.Time // of credentials
}

// announce tells the log and the platform.
func (t *Term) announce(e platform.Event) {
	level := slog.LevelInfo
	if e.Warning {
		level = slog.LevelWarn
	}
	t.cfg.Log.Log(context.Background(), level, e.Message, "event", e.Reason)
	t.cfg.Platform.Announce(e)
}

func notice(reason, format string, args ...any) platform.Event {
	return platform.Event{Reason: reason, Message: fmt.Sprintf(format, args...)}
}

func warning(reason, format string, args ...any) platform.Event {
	return platform.Event{Reason: reason, Message: fmt.Sprintf(format, args...), Warning: true}
}

func (t *Term) diskNews(d namespace.Disk, needed func() map[ident.Disk]int64) (none platform.Event) {
	switch live := t.disks[d.ID]; {
	case live.up() && live.failed():
		return warning("DiskFailed", "disk %v of %s has failed, and its blocks are copied elsewhere: %s", d.ID, d.Server, live.report.Failure)
	case live.up() && live.outdated:
		return warning("DiskOutdated", "disk %v of %s lacks blocks that were stored on it, as an older copy of it would", d.ID, d.Server)
	case d.Draining && !live.up() && needed()[d.ID] > 0:
		return warning("DiskLost", "disk %v of %s stopped before it was empty, and its blocks are copied from their other copies", d.ID, d.Server)
	case d.Draining:
		return notice("DiskDraining", "disk %v of %s is being emptied", d.ID, d.Server)
	case t.member(d).Health == placement.Gone:
		return warning("DiskLost", "disk %v of %s is given up, and its blocks are copied elsewhere", d.ID, d.Server)
	default:
		return none
	}
}

// tell announces what has changed since the last call. refusal is why servers that are being removed cannot be emptied.
func (n *news) tell(t *Term, refusal error) {
	told, needed := map[ident.Disk]string{}, sync.OnceValue(t.neededBlocks)
	for d := range t.state.Disks() {
		if e := t.diskNews(d, needed); e.Reason != "" {
			if told[d.ID] = e.Reason; n.disks[d.ID] != e.Reason {
				t.announce(e)
			}
		}
	}
	n.disks = told
	n.logOutages(t)

	standing := map[string]bool{}
	for _, e := range t.troubles(refusal) {
		if standing[e.Reason] = true; !n.standing[e.Reason] {
			t.announce(e)
		}
	}
	n.standing = standing

	m := &t.mender
	switch moved := m.copied != n.copied; {
	case moved && !n.copying:
		t.announce(notice("RepairStarted", "blocks are being copied, to make up missing copies or to empty or even out disks"))
		n.copying, n.copiedFrom = true, n.copied
	case !moved && n.copying && m.pending == 0:
		t.announce(notice("RepairFinished", "copying has ended; blocks copied: %d", m.copied-n.copiedFrom))
		n.copying = false
	}
	n.copied = m.copied
}

// logOutages is for the log alone, since the platform knows of restarts.
func (n *news) logOutages(t *Term) {
	down := map[ident.Disk]bool{}
	for d := range t.state.Disks() {
		switch down[d.ID] = !t.disks[d.ID].up(); {
		case down[d.ID] && !n.down[d.ID]:
			t.cfg.Log.Warn("a disk is down", "disk", d.ID, "server", d.Server)
		case !down[d.ID] && n.down[d.ID]:
			t.cfg.Log.Info("a disk is up again", "disk", d.ID, "server", d.Server)
		}
	}
	n.down = down
}

// troubles returns the warnings that are about the cluster as a whole.
func (t *Term) troubles(refusal error) (all []platform.Event) {
	if refusal != nil {
		all = append(all, warning("ScaleDownBlocked", "the chunkservers that are being removed go on serving: %v", refusal))
	}
	if refused := t.refusedDisks(); len(refused) > 0 {
		r := refused[0]
		all = append(all, warning("DiskRefused", "%s of %s is refused: %s", r.Device, r.Name, r.Reason))
	}
	gone, servers, nodes := map[ident.Disk]bool{}, map[string]bool{}, map[string]bool{}
	for d := range t.state.Disks() {
		if health := t.member(d).Health; health == placement.Gone {
			gone[d.ID] = true
		} else if health != placement.Leaving {
			servers[d.Server], nodes[cmp.Or(d.Node, d.Server)] = true, true
		}
	}
	lost := len(t.mender.lost) > 0
	if len(gone) > 0 {
		for set := range t.state.Sets() {
			lost = lost || t.state.Usage(set.ID).Blocks > 0 && !slices.ContainsFunc(set.Disks, func(id ident.Disk) bool { return !gone[id] })
		}
	}
	if lost {
		all = append(all, warning("BlocksLost", "no disk that is up has a good copy of some blocks; to name the files, run: flatdfs fsck"))
	}
	if copies := t.cfg.Policy.Replicas; len(servers) >= copies && len(nodes) < copies {
		all = append(all, warning("CopiesShareNodes", "the chunkservers run on %d nodes, so one node holds several of a block's %d copies; add nodes", len(nodes), copies))
	}
	return all
}

// warnOfExpiry is for the platform alone. Every server has that warning in its own log.
func (n *news) warnOfExpiry(t *Term) {
	if t.cfg.Credentials == nil || time.Since(n.warnedAt) < time.Hour {
		return
	}
	if at, soon := t.cfg.Credentials.Expiry(); soon {
		n.warnedAt = time.Now()
		t.cfg.Platform.Announce(warning("CredentialsExpiring", "the servers' credentials expire at %s, and nothing connects after that; renew them", at.Format(time.RFC3339)))
	}
}

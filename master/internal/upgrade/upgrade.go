// Package upgrade decides when the namespace moves to the newest format. An older master refuses
// that format, so it must wait until every master can read it.
//
// No master knows the full list of the others. But each standby reports to the leader every second, with the
// newest format that it knows. So the leader upgrades once it has heard of no older master for a while.
//
// A Gate is a state machine. It does no I/O, and the leader calls it under its own lock.
package upgrade

import (
	"fmt"
	"strings"
	"time"

	"github.com/flatdfs/flatdfs/master/internal/namespace"
)

// quietTime allows for an older master that has just lost the lead, and loads a large namespace before it reports.
const quietTime = 20 * time.Second

// Config holds the settings of a Gate.
type Config struct {
	// Keep stops the upgrade.
	Keep bool
	Now  func() time.Time
}

// Gate knows when an older master was last heard of.
type Gate struct {
	cfg        Config
	state      *namespace.State
	quietSince time.Time
	older      string // the address of the last one
}

// New starts the wait.
func New(cfg Config, state *namespace.State) *Gate {
	return &Gate{cfg: cfg, state: state, quietSince: cfg.Now()}
}

// HeardFrom takes the report of a standby.
func (g *Gate) HeardFrom(address string, newest namespace.Format) {
	if newest < namespace.FormatVersion {
		g.quietSince, g.older = g.cfg.Now(), strings.Clone(address)
	} else if address == g.older {
		g.older = ""
	}
}

// ResetSilence is for a leader that was frozen or cut off, and so could hear nobody.
func (g *Gate) ResetSilence() { g.quietSince = g.cfg.Now() }

func (g *Gate) timeLeft() time.Duration { return quietTime - g.cfg.Now().Sub(g.quietSince) }

// Tick upgrades if the time has come, and reports whether it did.
func (g *Gate) Tick() (upgraded bool) {
	if g.state.Format() == namespace.FormatVersion || g.cfg.Keep || g.timeLeft() > 0 {
		return false
	}
	g.state.Upgrade(namespace.Time(g.cfg.Now().UnixNano()))
	return true
}

// HeldBecause returns why the namespace is not in the newest format, with the remedy, or "" if it is.
func (g *Gate) HeldBecause() string {
	switch {
	case g.state.Format() == namespace.FormatVersion:
		return ""
	case g.cfg.Keep:
		return "the leader runs with --keep-format; restart the masters without it"
	case g.older != "":
		return fmt.Sprintf("the master at %s is of an older release; upgrade or stop it, and wait %v",
			g.older, quietTime)
	default:
		return fmt.Sprintf("the leader is making sure that no older master is left; try again in %v",
			max(g.timeLeft().Round(time.Second), 0)+time.Second)
	}
}

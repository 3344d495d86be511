package leader

import (
	"context"
	"log/slog"
	"time"

	"github.com/flatdfs/flatdfs/master/internal/events"
	"github.com/flatdfs/flatdfs/master/internal/platform"
)

// announcer tells operators of events, in the log and through the platform.
type announcer struct {
	cfg      Config
	warnedAt time.Time // of credentials that expire
}

func (a *announcer) announce(happened []platform.Event, outages []events.Outage) {
	for _, o := range outages {
		if o.Over {
			a.cfg.Log.Info("a disk is up again", "disk", o.Disk, "server", o.Server)
		} else {
			a.cfg.Log.Warn("a disk is down", "disk", o.Disk, "server", o.Server)
		}
	}
	for _, e := range happened {
		level := slog.LevelInfo
		if e.Warning {
			level = slog.LevelWarn
		}
		a.cfg.Log.Log(context.Background(), level, e.Message, "event", e.Reason)
		a.cfg.Platform.Announce(e)
	}
	a.warnOfExpiry()
}

// warnOfExpiry tells only the platform, since every server has that warning in its own log.
func (a *announcer) warnOfExpiry() {
	if a.cfg.Credentials == nil || time.Since(a.warnedAt) < time.Hour {
		return
	}
	if at, soon := a.cfg.Credentials.Expiry(); soon {
		a.warnedAt = time.Now()
		a.cfg.Platform.Announce(events.Warning("CredentialsExpiring",
			"the servers' credentials expire at %s, and nothing connects after that; renew them",
			at.Format(time.RFC3339)))
	}
}

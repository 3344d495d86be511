// Package etcdserver runs the etcd that is built into the binary.
package etcdserver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/client/pkg/v3/fileutil"

	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/retry"
)

// DefaultQuota is the most that etcd recommends.
const DefaultQuota = 8 << 30

const restartPatience = time.Minute

// Config holds the settings of a member.
type Config struct {
	Dir    string
	Listen string
	// PeerListen is empty for a member that will never have peers.
	PeerListen string
	// Advertise and PeerAdvertise default to the addresses listened on.
	Advertise, PeerAdvertise string
	// Peers lists the PeerAdvertise of every member, this one included. It is empty for a lone member.
	Peers      []string
	QuotaBytes int64
	// Credentials, if not nil, were loaded from a folder. Only the role node is then admitted.
	Credentials *creds.Credentials
	Log         *slog.Logger
}

// Server is a running member.
type Server struct {
	cfg     Config
	lock    *fileutil.LockedFile
	current atomic.Pointer[member]
}

// Start returns once the member serves clients.
func Start(ctx context.Context, cfg Config) (*Server, error) {
	cfg.Advertise, cfg.PeerAdvertise = cmp.Or(cfg.Advertise, cfg.Listen), cmp.Or(cfg.PeerAdvertise, cfg.PeerListen)
	cfg.QuotaBytes = cmp.Or(cfg.QuotaBytes, DefaultQuota)
	if err := os.MkdirAll(cfg.Dir, 0o700); err != nil {
		return nil, err
	}
	// etcd itself would wait for ever, and in silence, for a folder that is in use.
	lock, err := fileutil.TryLockFile(filepath.Join(cfg.Dir, "lock"), os.O_WRONLY|os.O_CREATE, 0o600)
	if errors.Is(err, fileutil.ErrLocked) {
		return nil, fmt.Errorf("%s is in use by another process; stop that one, or choose another folder", cfg.Dir)
	}
	if err != nil {
		return nil, err
	}
	m, err := startMember(ctx, cfg)
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	s := &Server{cfg: cfg, lock: lock}
	s.cfg.Listen = m.listener.Addr().String()
	s.current.Store(m)
	return s, nil
}

// Address returns where clients reach the member.
func (s *Server) Address() string { return s.cfg.Listen }

// Ready reports whether the member is in touch with a majority, and has caught up. A member whose database is
// full is still ready.
func (s *Server) Ready() bool {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	return s.current.Load().etcd.Server.LinearizableReadNotify(ctx) == nil
}

// Serve waits until ctx ends or the member fails, and stops it.
func (s *Server) Serve(ctx context.Context) error {
	defer s.lock.Close()
	var watch sync.WaitGroup
	defer watch.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	watch.Go(func() { s.cfg.Credentials.Watch(ctx, s.cfg.Log) })
	for {
		reason := s.current.Load().serve(ctx)
		var outcome string
		switch {
		case errors.Is(reason, errNewAuthorities):
			outcome = "etcd has applied the new authorities, and reconnected to its peers"
		case errors.Is(reason, errOutOfRoom), errors.Is(reason, errSegmentsStopped):
			outcome = "etcd has restarted after its file system was full"
		default:
			return reason
		}
		m, err := startMember(ctx, s.cfg)
		// Retry for a while: etcd reads the certificate files itself, and they may be in the middle of
		// another update.
		for pacer := new(retry.Pacer); err != nil && pacer.Elapsed() < restartPatience && pacer.Wait(ctx) == nil; {
			m, err = startMember(ctx, s.cfg)
		}
		if err != nil {
			if ctx.Err() != nil {
				return nil
			}
			return err
		}
		s.current.Store(m)
		s.cfg.Log.Info(outcome)
	}
}

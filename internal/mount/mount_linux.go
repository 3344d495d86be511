package mount

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/blockio"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// maxUnsentBytes is what a mount may have accepted and not yet committed, if the cache is large enough.
	maxUnsentBytes = 64 << 20
	// entryBytes is about what a cached name or inode takes, and leaseEntries how many of those a lease counts as.
	entryBytes, leaseEntries = 256, 3
	// startPatience bounds the wait for a cluster at the start. Afterwards calls wait for as long as it takes.
	startPatience = 30 * time.Second
)

// Mount is a mounted file system.
type Mount struct {
	cfg     Config
	meta    *metaclient.Client
	blocks  *blockio.Client
	root    ident.Inode
	kernel  *kernel
	metrics *metrics
	// maxEntries and maxUnsent are shares of the cache. The block cache has the rest.
	maxEntries int
	maxUnsent  int64

	mu sync.Mutex
	// changed is closed when anything happens that a call may wait for.
	changed chan struct{}
	// tenure has all that is lost when the leases are.
	tenure *tenure
	// busy counts the changes of each inode that are on their way to the master without a lease.
	busy    map[ident.Inode]int
	fetches map[*fetch]struct{}
	ghosts  ghosts
	walk    walk
	cache   blockCache
	handles handles
	rescue  rescue
	closing bool

	// The rest is for a held mount.
	notes   *notes
	takenAt time.Time
	// resuming is set while the leases of the last process must not be given back.
	resuming bool
	// settled has the calls that earlier processes have made, and that the kernel may send again.
	settled []callNote
}

func newMount(cfg Config) *Mount {
	cfg.Cache, cfg.Root = cmp.Or(cfg.Cache, DefaultCache), cmp.Or(cfg.Root, "/")
	if cfg.Log = cmp.Or(cfg.Log, slog.New(slog.DiscardHandler)); cfg.Host == "" {
		cfg.Host, _ = os.Hostname()
	}
	return &Mount{
		cfg: cfg, busy: map[ident.Inode]int{}, fetches: map[*fetch]struct{}{}, handles: newHandles(),
		maxEntries: int(cfg.Cache / 4 / entryBytes), maxUnsent: min(cfg.Cache/4, maxUnsentBytes),
		cache: newBlockCache(cfg.Cache / 2), walk: walk{fetching: map[ident.Inode]struct{}{}},
	}
}

// Start connects to the cluster and mounts it. The context bounds only that.
func Start(ctx context.Context, cfg Config) (_ *Mount, err error) {
	if cfg.Folder, err = checkFolder(cfg.Folder); err != nil {
		return nil, err
	}
	m := newMount(cfg)
	ctx, cancel := context.WithTimeout(ctx, startPatience)
	defer cancel()
	if err = m.dial(ctx); err != nil {
		return nil, err
	}
	if err = m.connect(ctx); err == nil {
		m.kernel, err = attach(m)
	}
	if err == nil {
		err = m.kernel.serve()
	}
	if err != nil {
		_ = m.meta.Close(m.blocks.Close)
		return nil, err
	}
	m.meta.Go(m.tidyLoop)
	return m, nil
}

func (m *Mount) dial(ctx context.Context) (err error) {
	ctx, cancel := context.WithTimeout(ctx, startPatience)
	defer cancel()
	m.meta, err = metaclient.Dial(ctx, metaclient.Config{
		Masters: m.cfg.Masters, Dialer: m.cfg.Dialer, Patience: math.MaxInt64 / 2, ForMount: true,
	})
	if err == nil {
		m.blocks, m.metrics = blockio.New(m.meta, m.cfg.Dialer), newMetrics(m)
	}
	return err
}

func (m *Mount) connect(ctx context.Context) error {
	if err := m.meta.CheckFormat2(ctx); err != nil {
		return err
	}
	reply, err := m.meta.Lookup(ctx, m.cfg.Root, new(wire.Lookup))
	if err == nil && reply.Entry.Kind != wire.Kind_KIND_DIRECTORY {
		err = syscall.ENOTDIR
	}
	if err != nil {
		return fmt.Errorf("the root %q: %w", m.cfg.Root, err)
	}
	m.root = ident.Inode(reply.Entry.Inode)
	t, err := m.begin(ctx, 1, metaclient.Ticket{})
	if err == nil && !m.cfg.ReadOnly {
		if _, err = t.session.Call(ctx, t.roomRequest(m.root, nil)); errors.Is(err, syscall.EACCES) {
			err = fmt.Errorf("%w; mount with --read-only", err)
		}
	}
	if err == nil {
		m.run(t)
	}
	return err
}

func (m *Mount) describe() *wire.Mount {
	return &wire.Mount{
		Host: m.cfg.Host, Folder: []byte(m.cfg.Folder), Root: []byte(m.cfg.Root), RootInode: uint64(m.root),
		ReadOnly: m.cfg.ReadOnly,
	}
}

// Unmounted is closed once the folder has been unmounted, by whomever. Close must still be called.
func (m *Mount) Unmounted() <-chan struct{} { return m.kernel.ended }

// Close unmounts, and commits everything. Programs that still use the mount get errors from then
// on. It waits for the cluster until ctx ends, and fails if any change was not committed where it belongs.
func (m *Mount) Close(ctx context.Context) error {
	unmounted := m.kernel.detach()
	c := m.background()
	c.end = ctx.Done()
	m.mu.Lock()
	m.closing = true
	m.broadcast()
	t := m.tenure
	t.sealAll()
	err := c.drain(t, t.queue.last)
	err = cmp.Or(c.waitFor(func() bool { return len(m.busy) == 0 && len(m.rescue.files) == 0 }), err)
	if err != nil {
		err = fmt.Errorf("not all changes were committed; the log says which: %w", err)
		m.logUnsent(t)
	}
	t.ended = true
	m.mu.Unlock()
	if !m.kernel.hasEnded() { // the kernel must not answer from its caches once the leases are gone
		time.Sleep(kernelTimeout)
	}
	return errors.Join(unmounted, err, m.meta.Close(m.blocks.Close))
}

// broadcast wakes the calls that wait.
func (m *Mount) broadcast() {
	if m.changed != nil {
		close(m.changed)
		m.changed = nil
	}
}

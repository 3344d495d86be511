package flatlfs

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/flatdfs/flatdfs/internal/wake"
)

// Disk is FlatLFS on one device. It is safe for concurrent use.
type Disk struct {
	dev      *medium
	id       DiskID
	geometry geometry // as opened, for where the log and the slots begin; the present one is in the checkpointer
	recovery Recovery

	mu       sync.RWMutex // guards the fields below; never held across I/O
	table    table
	index    index
	space    *space
	cluster  ClusterID
	logStart lsn // the log from here on is needed
	logEnd   lsn // the table reflects the log up to here
	walks    map[*walk]struct{}
	closed   bool

	// reshaping is held to change the geometry. Take it before the compactor's lock and the checkpointer's.
	reshaping sync.Mutex

	committer    committer
	checkpointer checkpointer
	compactor    compactor

	mark        atomic.Uint64
	queuedPages atomic.Int64
	calls       sync.WaitGroup // users' calls that are under way
	stop        chan struct{}
	background  sync.WaitGroup
}

// Stats describes a disk at one moment.
type Stats struct {
	Blocks        int64
	CapacityBytes int64 // what blocks can occupy
	UsedBytes     int64 // by blocks with their checksums, and by the part of the table that lies among them
	GapBytes      int64 // free, but between blocks, and so of use only if compaction can close the gaps
	QueuedBytes   int64 // of the reads and writes under way
}

// Open loads the FlatLFS on dev and recovers it after a crash. It formats a
// device that is blank, and refuses one that holds anything else. The Disk owns
// dev from then on; if Open fails, dev is closed.
func Open(dev Device) (*Disk, error) { return start(dev, ErrBlank) }

// OpenOverUnknown is Open for a volume that may read as random bytes while it is
// new. It also formats a device that is not blank, unless it finds the signature
// of a known format or a trace of FlatLFS. Data that has neither is destroyed.
func OpenOverUnknown(dev Device) (*Disk, error) { return start(dev, ErrBlank, errUnknownData) }

func start(dev Device, formatIf ...error) (*Disk, error) {
	m := newMedium(dev)
	d, err := load(m, formatIf...)
	if err != nil {
		_ = m.Close()
		return nil, err
	}
	go d.commitLoop()
	d.background.Go(d.checkpointLoop)
	d.background.Go(d.tidyLoop)
	return d, nil
}

// OpenPath is OpenDevice followed by Open, with the path in its errors.
func OpenPath(path string, createSize int64) (*Disk, error) {
	dev, err := OpenDevice(path, createSize)
	if err != nil {
		return nil, err
	}
	d, err := Open(dev)
	return d, Explain(path, err)
}

// Explain adds the path of a device to an error of Open, Inspect or Check, with the remedy if there is one.
func Explain(path string, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, ErrForeign):
		return fmt.Errorf("%s %w; to erase it, run: flatdfs disk wipe %[1]s", path, err)
	default:
		return fmt.Errorf("%s: %w", path, err)
	}
}

func newDisk(dev *medium, sb superblock) *Disk {
	d := &Disk{
		dev:      dev,
		id:       sb.disk,
		geometry: sb.geometry,
		cluster:  sb.cluster,
		table:    table{maxPages: int(sb.tablePages()), dirty: map[int]struct{}{}},
		space:    newSpace(sb.geometry),
		walks:    map[*walk]struct{}{},
		stop:     make(chan struct{}),
	}
	d.index.table = &d.table
	d.mark.Store(sb.mark)
	d.committer.init()
	d.checkpointer.last = sb
	d.checkpointer.wake = wake.New()
	return d
}

// ID returns the identity that the device got when it was formatted.
func (d *Disk) ID() DiskID { return d.id }

// Recovery reports what Open had to repair, and what it could not.
func (d *Disk) Recovery() Recovery { return d.recovery }

// IOMode names how the disk reaches its device, for logs.
func (d *Disk) IOMode() string { return d.dev.queue.mode() }

// Err returns nil until the device has failed, as ErrFailed describes, and then that failure.
func (d *Disk) Err() error { return d.dev.err() }

// Cluster returns the owner that Join recorded.
func (d *Disk) Cluster() ClusterID {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.cluster
}

// Join durably makes cluster the owner of the disk, unless it has another.
func (d *Disk) Join(cluster ClusterID) error {
	if err := d.enter(); err != nil {
		return err
	}
	defer d.calls.Done()
	d.mu.Lock()
	if d.cluster == 0 {
		d.cluster = cluster
	}
	owner := d.cluster
	d.mu.Unlock()
	if owner != cluster {
		return fmt.Errorf("disk %v belongs to cluster %v, not to %v, and was %w", d.id, owner, cluster, ErrForeign)
	}
	return d.checkpoint()
}

// Mark returns the number that SetMark stored.
func (d *Disk) Mark() uint64 { return d.mark.Load() }

// SetMark stores a number for the disk's owner. It becomes durable within a few seconds, and at Close.
func (d *Disk) SetMark(mark uint64) { d.mark.Store(mark) }

// Stats returns the disk's present figures.
func (d *Disk) Stats() Stats {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return Stats{
		GapBytes:      max(d.space.capacity-d.space.bytesUsed-d.space.spare()*slotSize, 0),
		Blocks:        d.index.count,
		CapacityBytes: d.space.capacity,
		UsedBytes:     d.space.bytesUsed,
		QueuedBytes:   d.queuedPages.Load() * pageSize,
	}
}

// WrittenBytes counts what has gone to the device since Open: blocks with padding, log, tables and compaction.
func (d *Disk) WrittenBytes() int64 { return d.dev.written.Load() }

// Size returns the length of a block in bytes, without any I/O.
func (d *Disk) Size(id BlockID) (length int, ok bool) {
	e := d.lookup(id)
	return e.length(), e.used()
}

// Footprint returns how much a block of that length adds to UsedBytes.
func (d *Disk) Footprint(length int) int64 {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return int64(d.space.version.footprint(length))
}

func (d *Disk) lookup(id BlockID) entry {
	d.mu.RLock()
	defer d.mu.RUnlock()
	_, e := d.index.find(id)
	return e
}

// enter registers a call that Close must wait for. End it with d.calls.Done.
func (d *Disk) enter() error {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if d.closed {
		return ErrClosed
	}
	d.calls.Add(1)
	return nil
}

// Close finishes the calls under way, writes the table out and closes the device.
func (d *Disk) Close() error {
	d.mu.Lock()
	closed := d.closed
	d.closed = true
	d.mu.Unlock()
	if closed {
		return ErrClosed
	}
	d.calls.Wait()
	close(d.stop)
	d.background.Wait()
	d.committer.close()
	return errors.Join(d.checkpointAs(func(sb *superblock) { sb.clean = true }), d.dev.Close())
}

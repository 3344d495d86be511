package flatlfs

import "context"

// Format returns the version of the disk's format.
func (d *Disk) Format() int {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return int(d.space.version)
}

// Upgrade moves an older disk to FormatVersion. Earlier releases refuse the disk from then on. Writes wait
// meanwhile, and reads go on.
//
// Every block and entry of format 1 is also one of format 2, so only the superblocks are written, and a power
// cut leaves the disk whole in one of the two. Compaction then packs the small blocks in the background.
func (d *Disk) Upgrade() error {
	if err := d.enter(); err != nil {
		return err
	}
	defer d.calls.Done()
	if d.Format() == FormatVersion {
		return nil
	}
	// Blocks count differently afterwards, so no write or move may own any bytes meanwhile.
	_ = d.committer.room.Acquire(context.Background(), maxQueuedPages) // fails only when the context ends
	defer d.committer.room.Release(maxQueuedPages)
	d.reshaping.Lock()
	defer d.reshaping.Unlock()
	d.compactor.mu.Lock()
	defer d.compactor.mu.Unlock()
	if err := d.checkpointAs(func(sb *superblock) { sb.version = FormatVersion }); err != nil {
		return err
	}
	counted := newSpace(d.checkpointer.superblock().geometry)
	for e := range d.entries() {
		counted.occupy(e)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	counted.stale, counted.gaps = d.space.stale, d.space.gaps+1
	d.space = counted
	return nil
}

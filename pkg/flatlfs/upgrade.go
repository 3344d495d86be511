package flatlfs

// Format returns the version of the disk's format.
func (d *Disk) Format() int {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return int(d.space.version)
}

// Upgrade moves an older disk to FormatVersion. Earlier releases refuse the disk from then on. Reads and writes
// go on meanwhile.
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
	d.reshaping.Lock()
	defer d.reshaping.Unlock()
	if err := d.checkpointAs(func(sb *superblock) { sb.version = FormatVersion }); err != nil {
		return err
	}
	d.compactor.mu.Lock() // a round counts by one format
	defer d.compactor.mu.Unlock()
	d.mu.Lock()
	defer d.mu.Unlock()
	d.space.upgrade()
	return nil
}

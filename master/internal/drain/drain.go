// Package drain decides whether disks may be emptied, and whether a chunkserver may stop. It only
// marks disks as draining in the log. Repair then moves their blocks.
//
// It has no state of its own and does no I/O. The leader calls it under its own lock.
package drain

import (
	"slices"
	"syscall"

	"github.com/dustin/go-humanize"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/master/internal/placement"
	"github.com/flatdfs/flatdfs/master/internal/platform"
)

// Disks is what draining needs to know of the disks.
type Disks interface {
	Up(ident.Disk) bool
	Topology() ([]placement.Member, []placement.Set)
}

// Drainer holds what the decisions are made from.
type Drainer struct {
	Policy   placement.Policy
	Platform platform.View
	State    *namespace.State
	Disks    Disks
}

// Find returns the disks of the chunkserver with that address or name, or the disk with that ID.
func (dr Drainer) Find(target string) (disks []ident.Disk, err error) {
	for d := range dr.State.Disks() {
		if d.Address == target || d.Server == target || d.ID.String() == target {
			disks = append(disks, d.ID)
		}
	}
	if len(disks) == 0 {
		err = fserr.New(syscall.ENOENT,
			"no chunkserver has the address or name, and no disk the ID, %q; see flatdfs status", target)
	}
	return disks, err
}

// Start marks disks as draining, unless the others could not take their blocks.
func (dr Drainer) Start(disks []ident.Disk) error {
	disks = slices.DeleteFunc(slices.Clone(disks), func(id ident.Disk) bool {
		d, _ := dr.State.Disk(id)
		return d.Draining
	})
	if len(disks) == 0 {
		return nil
	}
	if err := dr.checkRoom(disks); err != nil {
		return err
	}
	dr.mark(disks, true, false)
	dr.State.SealSetsOn(disks...) // or a writer with an old grant could add to a disk that was called empty
	return nil
}

// Cancel lets disks take blocks again.
func (dr Drainer) Cancel(disks []ident.Disk) { dr.mark(disks, false, false) }

func (dr Drainer) mark(disks []ident.Disk, draining, retired bool) {
	for _, id := range disks {
		d, _ := dr.State.Disk(id)
		d.Draining, d.Retired = draining, retired
		dr.State.PutDisk(d)
	}
}

// checkRoom returns why the cluster could not do without these disks and those that are draining already.
func (dr Drainer) checkRoom(leaving []ident.Disk) error {
	disks, sets := dr.Disks.Topology()
	servers := map[string]bool{}
	for i, d := range disks {
		if slices.Contains(leaving, d.ID) {
			disks[i].Health = placement.Leaving
		} else if d.Health == placement.Healthy {
			servers[d.Server] = true
		}
	}
	if len(servers) < dr.Policy.Replicas {
		return fserr.New(syscall.ENOSPC,
			"each of %d copies needs a chunkserver, and %d would be left; add one first, or lower --replicas",
			dr.Policy.Replicas, len(servers))
	}
	if stranded := dr.Policy.Stranded(disks, sets); stranded > 0 {
		return fserr.New(syscall.ENOSPC,
			"the other disks have no room for %s; add a disk first, or remove files", humanize.IBytes(uint64(stranded)))
	}
	return nil
}

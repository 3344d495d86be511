package leader

import (
	"context"
	"slices"
	"syscall"

	"github.com/dustin/go-humanize"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/placement"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Drain marks disks as leaving, which has the mender empty them, or takes that back.
func (t *Term) Drain(ctx context.Context, r *wire.DrainRequest) (*wire.DrainResponse, error) {
	reply := new(wire.DrainResponse)
	return reply, t.durably(ctx, func() error {
		if t.mustering() {
			return errMustering
		}
		var chosen []ident.Disk
		for d := range t.state.Disks() {
			if d.Address == r.Target || d.Server == r.Target || d.ID.String() == r.Target {
				chosen = append(chosen, d.ID)
			}
		}
		err := fserr.New(syscall.ENOENT, "no chunkserver has the address or name, and no disk the ID, %q; see flatdfs status", r.Target)
		if len(chosen) > 0 {
			err = t.drain(chosen, r.Cancel)
		}
		reply.Disks, reply.Error = ident.Convert[uint64](chosen), fserr.ToWire(err)
		return nil
	})
}

func (t *Term) drain(chosen []ident.Disk, cancel bool) error {
	var changing []ident.Disk
	for _, id := range chosen {
		if d, _ := t.state.Disk(id); d.Draining == cancel {
			changing = append(changing, id)
		}
	}
	if len(changing) > 0 && !cancel {
		if err := t.checkDrain(changing); err != nil {
			return err
		}
	}
	for _, id := range changing {
		d, _ := t.state.Disk(id)
		d.Draining, d.Retired = !cancel, false
		t.state.PutDisk(d)
	}
	if !cancel {
		t.sealSetsOn(changing...) // or a writer with an old grant could add to a disk that was called empty
	}
	return nil
}

func (t *Term) checkDrain(leaving []ident.Disk) error {
	disks, sets := t.topology()
	servers := map[string]bool{}
	for i, d := range disks {
		if slices.Contains(leaving, d.ID) {
			disks[i].Health = placement.Leaving
		} else if d.Health == placement.Healthy {
			servers[d.Server] = true
		}
	}
	if len(servers) < t.cfg.Policy.Replicas {
		return fserr.New(syscall.ENOSPC, "each of %d copies needs a chunkserver, and %d would be left; add one first, or lower --replicas", t.cfg.Policy.Replicas, len(servers))
	}
	if stranded := t.cfg.Policy.Stranded(disks, sets); stranded > 0 {
		return fserr.New(syscall.ENOSPC, "the other disks have no room for %s; add a disk first, or remove files", humanize.IBytes(uint64(stranded)))
	}
	return nil
}

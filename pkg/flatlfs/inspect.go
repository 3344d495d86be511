package flatlfs

import (
	"context"
	"slices"
	"time"
)

// Report describes a disk that is not in use.
type Report struct {
	ID            DiskID
	Cluster       ClusterID
	FormatVersion int
	Formatted     time.Time
	Changed       time.Time
	ClosedCleanly bool
	DeviceBytes   int64 // as far as the disk uses the device
	Stats         Stats
	// Recovery is what the next Open will find.
	Recovery Recovery
	// Damaged lists the blocks that cannot be read. Only Check fills it.
	Damaged []BlockID
}

// Inspect reads a disk's metadata. It writes nothing, and leaves dev open.
func Inspect(dev Device) (Report, error) {
	_, r, err := inspect(dev)
	return r, err
}

func inspect(dev Device) (*Disk, Report, error) {
	d, err := load(&medium{Device: dev, readOnly: true})
	if err != nil {
		return nil, Report{}, err
	}
	sb := d.checkpointer.last
	return d, Report{
		ID: d.id, Cluster: d.cluster, FormatVersion: int(sb.version),
		Formatted: time.Unix(0, sb.formatted), Changed: time.Unix(0, sb.changed),
		ClosedCleanly: sb.clean, DeviceBytes: sb.devicePages * pageSize, Stats: d.Stats(), Recovery: d.recovery,
	}, nil
}

// Check is Inspect, and also reads every block. It tells progress, if not nil, how far it is.
func Check(ctx context.Context, dev Device, progress func(done, total int64)) (Report, error) {
	d, r, err := inspect(dev)
	if err != nil {
		return r, err
	}
	entries := slices.SortedFunc(d.entries(), byStart)
	for i, e := range entries {
		if err := ctx.Err(); err != nil {
			return r, err
		}
		if d.verify(e) != nil {
			r.Damaged = append(r.Damaged, e.id())
		}
		if progress != nil {
			progress(int64(i+1), int64(len(entries)))
		}
	}
	return r, nil
}

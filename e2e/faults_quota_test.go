//go:build linux

package e2e

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"reflect"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/client"
)

const outerVolume, innerVolume = "/quota", "/quota/inner"

// quotaTraffic is several clients that keep two nested volumes at their quotas.
type quotaTraffic struct {
	*traffic
	sdk               *client.Client
	pause             sync.RWMutex // held for reading during each call
	admitted, refused atomic.Int64
}

// pressQuotas adds such clients to the traffic.
func (tr *traffic) pressQuotas(c *cluster, seed uint64) *quotaTraffic {
	q := &quotaTraffic{traffic: tr, sdk: c.dial()}
	must(c.t, errors.Join(
		q.sdk.CreateVolume(c.t.Context(), outerVolume, client.WithQuota(250_000), client.WithMaxFiles(20)),
		q.sdk.CreateVolume(c.t.Context(), innerVolume, client.WithQuota(100_000), client.WithMaxFiles(8)),
	))
	for i := range uint64(3) {
		sdk := c.dial()
		tr.repeat(rand.New(rand.NewPCG(seed, 100+i)), 60, func(ctx context.Context, r *rand.Rand) {
			q.pause.RLock()
			defer q.pause.RUnlock()
			q.change(ctx, sdk, r)
		})
	}
	return q
}

func (q *quotaTraffic) change(ctx context.Context, sdk *client.Client, r *rand.Rand) {
	volumes := []string{outerVolume, innerVolume}
	volume, anyVolume := volumes[r.IntN(2)], volumes[r.IntN(2)]
	dir := func(volume string) string { return fmt.Sprint(volume, "/d", r.IntN(3)) }
	file := func(volume string) string { return fmt.Sprint(dir(volume), "/", r.IntN(5)) }
	var err error
	grows := true
	switch r.IntN(14) {
	case 0, 1, 2, 3:
		err = sdk.WriteFile(ctx, file(volume), make([]byte, r.IntN(50_000)))
	case 4:
		var f *client.File
		if f, err = sdk.OpenFile(ctx, file(volume), os.O_WRONLY|os.O_APPEND, 0); err == nil {
			_, _ = f.Write(make([]byte, r.IntN(20_000))) // Close returns its error too
			err = f.Close()
		}
	case 5, 6, 7:
		err = sdk.Link(ctx, file(volume), file(volume))
	case 8:
		err = sdk.Clone(ctx, file(anyVolume), file(volume))
	case 9:
		err = sdk.Clone(ctx, dir(anyVolume), dir(volume))
	case 10:
		grows, err = false, sdk.Rename(ctx, file(volume), file(volume))
	case 11:
		grows, err = false, sdk.Truncate(ctx, file(volume), 0)
	default:
		if grows = false; r.IntN(4) == 0 {
			err = sdk.RemoveAll(ctx, dir(volume))
		} else {
			err = sdk.Remove(ctx, file(volume))
		}
	}
	switch {
	case err == nil:
		q.admitted.Add(1)
	case errors.Is(err, syscall.EDQUOT):
		if q.refused.Add(1); !grows {
			q.t.Errorf("a quota stopped what takes no room: %v", err)
		}
	case ignoring(err, fs.ErrNotExist, fs.ErrExist, client.ErrConflict) != nil:
		q.fail(err)
	}
	for _, name := range volumes {
		if v, err := sdk.VolumeOf(ctx, name); err != nil {
			q.fail(err)
		} else if v.UsedBytes > v.QuotaBytes || v.Entries > v.MaxFiles {
			q.t.Errorf("a quota is exceeded: %+v", v)
		}
	}
}

// audit counts the volumes between two faults, because a restart of the master may hide a usage that has drifted.
func (q *quotaTraffic) audit() {
	q.pause.Lock()
	defer q.pause.Unlock()
	for _, name := range []string{outerVolume, innerVolume} {
		eventually(q.t, "a count of "+name, func() error {
			ctx, cancel := context.WithTimeout(q.t.Context(), 40*time.Second)
			defer cancel()
			before, err := q.sdk.VolumeOf(ctx, name)
			if err != nil {
				return err
			}
			counted, err := recount(ctx, q.sdk, *before)
			after, errAfter := q.sdk.VolumeOf(ctx, name)
			if err := errors.Join(err, errAfter); err != nil {
				return err
			}
			still := reflect.DeepEqual(after, before) // or else a call that was given up took effect meanwhile
			if still && !reflect.DeepEqual(counted, *before) {
				q.t.Errorf("the usage is\n%+v, and a walk counts\n%+v", *before, counted)
			}
			return unless(still)
		})
	}
}

// awaitPressure waits until the quotas have both admitted and refused calls.
func (q *quotaTraffic) awaitPressure() {
	eventually(q.t, "the quotas to be reached", func() error {
		return unless(q.admitted.Load() > 0 && q.refused.Load() > 0)
	})
}

func (q *quotaTraffic) removeVolumes() {
	q.t.Logf("in the volumes, %d calls succeeded and a quota refused %d", q.admitted.Load(), q.refused.Load())
	must(q.t, errors.Join(
		q.sdk.RemoveVolumeAll(q.t.Context(), innerVolume), q.sdk.RemoveVolumeAll(q.t.Context(), outerVolume),
	))
}

//go:build linux

package e2e

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"time"

	"github.com/flatdfs/flatdfs/client"
)

const snapshotVolume = "/snapshots"

// snapshotTraffic changes a volume that has a trash, and takes, reads, restores and removes its snapshots.
type snapshotTraffic struct {
	*traffic
	sdk *client.Client
	// seen has what each snapshot held when it was first read.
	seen     map[string]map[string]string
	compared int
}

func (tr *traffic) takeSnapshots(c *cluster, seed uint64) *snapshotTraffic {
	k := &snapshotTraffic{traffic: tr, sdk: c.dial(), seen: map[string]map[string]string{}}
	must(c.t, k.sdk.CreateVolume(c.t.Context(), snapshotVolume, client.WithTrash(time.Hour)))
	tr.repeat(rand.New(rand.NewPCG(seed, 300)), 300, func(ctx context.Context, r *rand.Rand) {
		if err := k.round(ctx, r); err != nil {
			tr.fail(err)
		}
	})
	return k
}

func (k *snapshotTraffic) read(ctx context.Context, top string) (map[string]string, error) {
	files := map[string]string{}
	return files, k.sdk.Walk(ctx, top, func(path string, info *client.Info, err error) error {
		var data []byte
		if err == nil && !info.IsDir() {
			data, err = k.sdk.ReadFile(ctx, path)
			files[path[len(top):]] = valueOf(data)
		}
		return err
	})
}

func (k *snapshotTraffic) compare(ctx context.Context, name, top string) error {
	files, err := k.read(ctx, top)
	if err != nil {
		return err
	}
	if first, ok := k.seen[name]; !ok {
		k.seen[name] = files
	} else if k.compared++; !maps.Equal(files, first) {
		k.t.Errorf("%s has %v, and the snapshot had %v", top, files, first)
	}
	return nil
}

func (k *snapshotTraffic) round(ctx context.Context, r *rand.Rand) error {
	sdk, n := k.sdk, k.numbers.Add(1)
	path := func() string { return fmt.Sprint(snapshotVolume, "/", r.IntN(3), "/", r.IntN(3)) }
	err := errors.Join(sdk.WriteFile(ctx, path(), payload(n)), sdk.RemoveAll(ctx, path()),
		ignoring(sdk.Rename(ctx, path(), path()), fs.ErrNotExist),
		sdk.CreateSnapshot(ctx, snapshotVolume, fmt.Sprint(n)))
	all, listErr := sdk.Snapshots(ctx, snapshotVolume)
	if err = errors.Join(err, listErr); err != nil {
		return err
	}
	s, last := all[r.IntN(len(all))], all[len(all)-1]
	if err := errors.Join(k.compare(ctx, last.Name, last.Path), k.compare(ctx, s.Name, s.Path)); err != nil {
		return err
	}
	if r.IntN(4) == 0 {
		if err := sdk.RestoreSnapshot(ctx, snapshotVolume, s.Name); err != nil {
			return err
		}
		return k.compare(ctx, s.Name, snapshotVolume)
	} else if len(all) > 5 {
		return sdk.RemoveSnapshot(ctx, snapshotVolume, s.Name)
	}
	return nil
}

// verifyAndRemove needs the traffic to have stopped.
func (k *snapshotTraffic) verifyAndRemove() {
	ctx := k.t.Context()
	all, err := k.sdk.Snapshots(ctx, snapshotVolume)
	must(k.t, err)
	for _, s := range all {
		must(k.t, errors.Join(k.compare(ctx, s.Name, s.Path), k.sdk.RemoveSnapshot(ctx, snapshotVolume, s.Name)))
	}
	must(k.t, k.sdk.RemoveVolumeAll(ctx, snapshotVolume))
	if k.t.Log(k.compared, "readings of snapshots were compared"); k.compared == 0 {
		k.t.Fail()
	}
}

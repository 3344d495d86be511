package wearbench

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/flatdfs/flatdfs/internal/bench/rig"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
	"github.com/flatdfs/flatdfs/pkg/wear"
)

// meter counts the bytes that reach a device for each file that is created and made durable.
type meter struct {
	rig      *rig.Rig
	fileSize int64
	files    int
}

// perFile creates the files, and returns the bytes written to the device for each. That includes what closeAll writes,
// since those writes were only deferred.
func (m meter) perFile(
	ctx context.Context, inFlight int, create func(i int, data []byte) error, closeAll func() error,
) (wear.Bytes, error) {
	data := make([]byte, m.fileSize)
	_, _ = rand.Read(data) // never fails
	before, errBefore := m.rig.Counters()
	var next atomic.Int64
	g, ctx := errgroup.WithContext(ctx)
	for range inFlight {
		g.Go(func() (err error) {
			for i := int(next.Add(1)); i <= m.files && err == nil; i = int(next.Add(1)) {
				err = cmp.Or(ctx.Err(), create(i, data))
			}
			return err
		})
	}
	err := errors.Join(errBefore, g.Wait(), closeAll())
	after, errAfter := m.rig.Counters()
	return wear.Bytes(after.Since(before).WrittenBytes / int64(m.files)), errors.Join(err, errAfter, m.rig.Wipe())
}

// ext4 measures files that are each synced, inFlight of them at a time.
func (m meter) ext4(ctx context.Context, mode wear.Mode, blockSize wear.Bytes, inFlight int) (wear.Bytes, error) {
	args := []string{"-q", "-F", "-b", fmt.Sprint(blockSize), "-E", "lazy_itable_init=0,lazy_journal_init=0"}
	options := map[wear.Mode]string{
		wear.NoJournal: "noatime", wear.Ordered: "noatime,data=ordered", wear.DataJournal: "noatime,data=journal",
	}[mode]
	if mode == wear.NoJournal {
		args = append(args, "-O", "^has_journal")
	}
	if _, err := rig.Run("mkfs.ext4", append(args, m.rig.Device)...); err != nil {
		return 0, err
	}
	dir, unmount, err := m.rig.Mount("ext4", options)
	if err != nil {
		return 0, err
	}
	return m.perFile(ctx, inFlight, func(i int, data []byte) error {
		f, err := os.Create(filepath.Join(dir, fmt.Sprint(i)))
		if err != nil {
			return err
		}
		_, err = f.Write(data)
		return cmp.Or(err, f.Sync(), f.Close())
	}, unmount)
}

// flatLFS measures the blocks of files, inFlight files at a time.
func (m meter) flatLFS(ctx context.Context, inFlight int) (wear.Bytes, error) {
	disk, err := flatlfs.OpenPath(m.rig.Device, 0)
	if err != nil {
		return 0, err
	}
	var last atomic.Uint64
	return m.perFile(ctx, inFlight, func(_ int, data []byte) error {
		var blocks errgroup.Group
		for block := range slices.Chunk(data, flatlfs.MaxBlockSize) {
			blocks.Go(func() error { return disk.Write(flatlfs.BlockID(last.Add(1)), block) })
		}
		return blocks.Wait()
	}, disk.Close)
}

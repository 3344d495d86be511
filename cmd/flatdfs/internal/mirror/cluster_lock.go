package mirror

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/partial"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/transfer"
	"github.com/flatdfs/flatdfs/internal/retry"
)

// A run holds a cluster's target by an extended attribute that it keeps changing. It stops if it has not managed
// that for giveUpAfter, and another takes over once it has seen no change for takeOverAfter.
const (
	lockXattr     = transfer.MirrorXattr + "-lock"
	beat          = time.Second
	giveUpAfter   = 15 * time.Second
	takeOverAfter = 20 * time.Second
	holderFormat  = "%q %d "
)

func (c Cluster) holder(ctx context.Context) (string, error) {
	value, err := c.Client.Getxattr(ctx, c.Path, lockXattr)
	if errors.Is(err, syscall.ENODATA) {
		return "", nil
	}
	return string(value), err
}

// place names the processes that can see each other's IDs.
func place() string {
	host, _ := os.Hostname()
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	namespace, _ := os.Readlink("/proc/self/ns/pid")
	return host + string(boot) + namespace
}

func hasEnded(holder string) bool {
	var where string
	var pid int
	_, err := fmt.Sscanf(holder, holderFormat, &where, &pid)
	return err == nil && where == place() && !partial.IsRunning(pid)
}

func (c Cluster) awaitFree(ctx context.Context) error {
	first, err := c.holder(ctx)
	for began := time.Now(); first != "" && err == nil; {
		if hasEnded(first) || time.Since(began) > takeOverAfter {
			return c.Client.Removexattr(ctx, c.Path, lockXattr)
		}
		_ = retry.Sleep(ctx, beat/4) // the next call fails too
		if now, err := c.holder(ctx); now == "" {
			return err
		} else if now != first {
			return errBusy
		}
	}
	return err
}

func (c Cluster) lock(ctx context.Context, lost func(error)) (unlock func(), err error) {
	if info, err := c.Client.Stat(ctx, c.Path); err != nil || !info.IsVolume() {
		if err := c.Client.CreateVolume(ctx, c.Path); err != nil && !errors.Is(err, fs.ErrExist) {
			return nil, err
		}
	}
	me := fmt.Sprintf(holderFormat, place(), os.Getpid()) + rand.Text()
	if err = c.awaitFree(ctx); err == nil {
		err = c.Client.Setxattr(ctx, c.Path, lockXattr, []byte(me), client.XattrCreate)
	}
	if errors.Is(err, fs.ErrExist) || errors.Is(err, syscall.ENODATA) {
		return nil, errBusy
	} else if err != nil {
		return nil, err
	}
	held, release := context.WithCancel(ctx)
	var beating sync.WaitGroup
	beating.Go(func() {
		for count := 0; retry.Sleep(held, beat) == nil; count++ {
			if err := c.ifHeld(held, me, func(ctx context.Context) error {
				return c.Client.Setxattr(ctx, c.Path, lockXattr, fmt.Append(nil, me, " ", count), client.XattrReplace)
			}); err != nil && held.Err() == nil {
				lost(fmt.Errorf("%s could not be kept from other runs: %w", c, err))
				return
			}
		}
	})
	return func() {
		release()
		beating.Wait()
		// If this fails, the next run waits.
		_ = c.ifHeld(context.WithoutCancel(ctx), me, func(ctx context.Context) error {
			return c.Client.Removexattr(ctx, c.Path, lockXattr)
		})
	}, nil
}

func (c Cluster) ifHeld(ctx context.Context, me string, do func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, giveUpAfter-beat)
	defer cancel()
	if holder, err := c.holder(ctx); !strings.HasPrefix(holder, me) {
		return cmp.Or(err, errBusy)
	}
	return do(ctx)
}

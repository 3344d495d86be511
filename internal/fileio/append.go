package fileio

import (
	"context"
	"errors"
	"hash/maphash"
	"io/fs"
	"sync"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/buffer"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// An append rewrites the file's last extent, so its commit fails if another writer has changed the
// file first. The appended bytes are therefore kept apart from the body, in the tail. The commit
// loads the newest version, adds the tail to it, and starts over if it loses that race.

const (
	// appendPatience bounds how long an append may keep losing to others.
	appendPatience = 10 * time.Minute
	copyBuffer     = 4 << 20
)

// appendLocks lets one client's appends to a file take turns rather than race.
type appendLocks struct {
	once  sync.Once
	seed  maphash.Seed
	turns [64]chan struct{}
}

func (a *appendLocks) lock(ctx context.Context, name string) (unlock func(), err error) {
	a.once.Do(func() {
		a.seed = maphash.MakeSeed()
		for i := range a.turns {
			a.turns[i] = make(chan struct{}, 1)
		}
	})
	turn := a.turns[maphash.String(a.seed, name)%uint64(len(a.turns))]
	select {
	case turn <- struct{}{}:
		return func() { <-turn }, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// appendTo returns the contents at whose end an append is written. A body that has
// changes is committed as a whole anyway, so it needs no tail.
func (v *view) appendTo() *contents {
	if v.body.changed {
		return v.body
	}
	if v.tail == nil {
		v.tail = v.client.newContents(v.path)
	}
	return v.tail
}

func (v *view) dropTail() {
	if v.tail != nil {
		v.tail.drop()
		v.tail = nil
	}
}

// catchUp commits the tail and moves on to the newest version, with all its
// extents: after a truncation, any of them may be the last.
func (v *view) catchUp(ctx context.Context) error {
	if err := v.commit(ctx); err != nil {
		return err
	}
	body, err := v.newest(ctx, true)
	if err == nil {
		v.body = body
	}
	return err
}

// newest loads the file by its inode, which follows a rename, or failing that by its name.
func (v *view) newest(ctx context.Context, allExtents bool) (*contents, error) {
	byInode := &wire.Lookup{Inode: uint64(v.body.base.Inode), WithExtents: allExtents}
	entry, body, err := v.client.load(ctx, v.path, byInode)
	if errors.Is(err, fs.ErrNotExist) {
		entry, body, err = v.client.load(ctx, v.path, &wire.Lookup{WithExtents: allExtents, ToCreate: v.mayCreate()})
	}
	switch {
	case errors.Is(err, metaclient.ErrCreatable):
		return v.client.newContents(v.path), nil
	case err != nil:
		return nil, err
	case entry.Mode.IsDir():
		return nil, syscall.EISDIR
	}
	return body, nil
}

func (v *view) commitAppend(ctx context.Context) error {
	tail := v.appendTo()
	if tail.size <= layout.MaxExtentSize { // files share the locks, so a long append takes none
		unlock, err := v.client.appends.lock(ctx, v.path)
		if err != nil {
			return err
		}
		defer unlock()
	}
	for pacer := new(retry.Pacer); ; {
		lost, err := v.tryAppend(ctx, tail)
		if err == nil {
			v.dropTail()
		}
		if !lost {
			return err
		}
		if pacer.Elapsed() > appendPatience {
			return fserr.New(fserr.ErrConflict, "other writers came first for %v", appendPatience)
		}
		if err := pacer.Wait(ctx); err != nil {
			return err
		}
	}
}

// tryAppend reports lost if another writer changed, removed or created the file first.
func (v *view) tryAppend(ctx context.Context, tail *contents) (lost bool, err error) {
	body, err := v.newest(ctx, v.flags.readable())
	if err != nil {
		return errors.Is(err, fserr.ErrStale), err
	}
	options, exists := v.options, body.base.Inode != 0
	if options.IfVersion != 0 && options.IfVersion != body.base.Version {
		return false, fserr.ErrConflict
	}
	options.IfAbsent, options.followLink = true, true
	if tail.size > 0 || !exists {
		if err = body.appendAll(ctx, tail); err == nil {
			err = body.commit(ctx, v.path, options)
		}
	}
	if err != nil {
		body.drop()
		return errors.Is(err, fserr.ErrConflict) || errors.Is(err, fs.ErrExist), err
	}
	v.body = body
	return false, nil
}

func (b *contents) appendAll(ctx context.Context, from *contents) error {
	buf := buffer.Get(int(min(from.size, copyBuffer)))
	defer buffer.Put(buf)
	for at := int64(0); at < from.size; at += copyBuffer {
		p := (*buf)[:min(from.size-at, copyBuffer)]
		if err := from.readAt(ctx, p, at); err != nil {
			return err
		}
		if err := b.writeAt(ctx, p, b.size); err != nil {
			return err
		}
	}
	return nil
}

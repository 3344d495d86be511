package client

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
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// An append rewrites the file's last extent, so it is an update in place that
// must name the version it builds on. The appended bytes are therefore kept
// apart, in the tail, and laid onto the newest version until that succeeds.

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

// appendTo returns the contents at whose end an append is written. If the body
// has changes, its commit fixes the file's end anyway.
func (f *File) appendTo() *contents {
	if f.body.changed {
		return f.body
	}
	if f.tail == nil {
		f.tail = f.client.newContents()
	}
	return f.tail
}

func (f *File) dropTail() {
	if f.tail != nil {
		f.tail.drop()
		f.tail = nil
	}
}

// catchUp commits the tail and moves on to the newest version, with all its
// extents: after a truncation, any of them may be the last.
func (f *File) catchUp() error {
	if err := f.commit(); err != nil {
		return err
	}
	body, err := f.newest(true)
	if err == nil {
		f.body = body
	}
	return err
}

// newest loads the file by its inode, which follows a rename, or failing that by its name.
func (f *File) newest(allExtents bool) (*contents, error) {
	info, body, err := f.client.load(f.ctx, f.name, &wire.Lookup{Inode: uint64(f.body.base.inode), WithExtents: allExtents})
	if errors.Is(err, fs.ErrNotExist) {
		info, body, err = f.client.load(f.ctx, f.name, &wire.Lookup{WithExtents: allExtents, ToCreate: f.creates()})
	}
	switch {
	case errors.Is(err, errCreatable):
		return f.client.newContents(), nil
	case err != nil:
		return nil, err
	case info.IsDir():
		return nil, syscall.EISDIR
	}
	return body, nil
}

func (f *File) commitAppend() error {
	tail := f.appendTo()
	if tail.size <= layout.MaxExtentSize { // a long append would hold up other files
		unlock, err := f.client.appends.lock(f.ctx, f.name)
		if err != nil {
			return err
		}
		defer unlock()
	}
	for pacer := new(retry.Pacer); ; {
		lost, err := f.tryAppend(tail)
		if err == nil {
			f.dropTail()
		}
		if !lost {
			return err
		}
		if pacer.Elapsed() > appendPatience {
			return fserr.New(ErrConflict, "other writers came first for %v", appendPatience)
		}
		if err := pacer.Wait(f.ctx); err != nil {
			return err
		}
	}
}

// tryAppend reports lost if another writer changed, removed or created the file first.
func (f *File) tryAppend(tail *contents) (lost bool, err error) {
	body, err := f.newest(f.readable())
	if err != nil {
		return errors.Is(err, ErrStale), err
	}
	options, exists := f.options, body.base.inode != 0
	if options.ifVersion != 0 && options.ifVersion != body.base.version {
		return false, ErrConflict
	}
	options.ifAbsent, options.followLink = true, true
	if tail.size > 0 || !exists {
		if err = body.appendAll(f.ctx, tail); err == nil {
			err = body.commit(f.ctx, f.name, options)
		}
	}
	if err != nil {
		body.drop()
		return errors.Is(err, ErrConflict) || errors.Is(err, fs.ErrExist), err
	}
	f.body = body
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

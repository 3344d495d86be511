package transfer

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"iter"
	"maps"
	"sync"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/internal/sparse"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

// sender is a job with another cluster to write into.
type sender struct {
	*Job
	target *client.Client
}

// Send makes a directory of another cluster, which must exist, a copy of a tree that does not change meanwhile.
// It deletes what the source lacks.
func (j *Job) Send(ctx context.Context, from string, target *client.Client, to string) error {
	info, err := j.client.Stat(ctx, from)
	if err != nil {
		return err
	}
	return j.many(ctx, func(ctx context.Context) error {
		return sender{j, target}.sendDir(ctx, info, to, j.Plan, true)
	})
}

func (s sender) sendDir(ctx context.Context, source *client.Info, to string, plan *Plan, isTop bool) error {
	var entries sync.WaitGroup
	var dirs []func() error
	err := s.eachPair(ctx, source, to, plan, func(entry, there *client.Info) {
		path, below := joinRemote(to, entry.Name()), plan.child(entry.Name())
		if !entry.IsDir() {
			s.startFile(ctx, &entries, entry.Size(), func() error { return s.sendName(ctx, entry, there, path, below) })
			return
		}
		send := func() error {
			if there == nil || !there.IsDir() {
				if err := cmp.Or(s.clear(ctx, there), s.target.Mkdir(ctx, path, 0o700)); err != nil {
					return err
				}
				below = nil
			}
			return s.sendDir(ctx, entry, path, below, false)
		}
		if !s.tryStartDir(ctx, &entries, send) {
			dirs = append(dirs, send)
		}
	})
	for _, send := range dirs {
		s.startDir(ctx, &entries, send)
	}
	entries.Wait()
	if err = cmp.Or(err, ctx.Err()); err != nil {
		return err
	}
	attrs, err := s.sourceXattrs(ctx, source)
	if s.directories.Add(1); err != nil {
		return err
	} else if isTop {
		return cmp.Or(s.setXattrsSingly(ctx, to, attrs), s.target.SetAttrs(ctx, to, attributesOf(source)...))
	}
	return s.target.SetAttrs(ctx, to, append(attributesOf(source), client.WithXattrs(attrs))...)
}

// setXattrsSingly leaves those of the mirror alone, which may be changing.
func (s sender) setXattrsSingly(ctx context.Context, to string, wanted xattrs) error {
	old, err := s.target.Listxattr(ctx, to)
	for _, name := range old {
		if err == nil && !isOfMirror(name) && !wanted.has(name) {
			err = s.target.Removexattr(ctx, to, name)
		}
	}
	for name, value := range wanted {
		if err == nil {
			err = s.target.Setxattr(ctx, to, name, value, 0)
		}
	}
	return err
}

// eachPair visits the entries to copy, each with what has its name in the target, or nil. It deletes the extras.
func (s sender) eachPair(
	ctx context.Context, dir *client.Info, to string, plan *Plan, visit func(entry, there *client.Info),
) error {
	next, stop := iter.Pull2(s.target.List(ctx, to))
	defer stop()
	var ahead *client.Info
	var aheadErr error
	if plan.coversAll() {
		ahead, aheadErr, _ = next()
	}
	// find passes the target's entries up to a name, or with "" all of them.
	find := func(name string) (there *client.Info, _ error) {
		for ; ahead != nil && (name == "" || ahead.Name() <= name); ahead, aheadErr, _ = next() {
			if ahead.Name() == name {
				there = ahead
			} else {
				s.recordResult(ctx, s.clear(ctx, ahead))
			}
		}
		return there, aheadErr
	}
	for entry, err := range s.planned(ctx, dir, plan) {
		var there *client.Info
		if err = cmp.Or(err, ctx.Err()); err == nil && plan.coversAll() {
			there, err = find(entry.Name())
		} else if err == nil {
			if there, err = s.target.Lstat(ctx, joinRemote(to, entry.Name())); errors.Is(err, fs.ErrNotExist) {
				err = nil
			}
		}
		if err != nil {
			return err
		}
		visit(entry, there)
	}
	_, err := find("")
	return err
}

func (s sender) clear(ctx context.Context, there *client.Info) error {
	if there == nil {
		return nil
	}
	return s.target.RemoveAll(ctx, there.Path())
}

func (s sender) sourceXattrs(ctx context.Context, source *client.Info) (xattrs, error) {
	if !source.HasXattrs() {
		return xattrs{}, nil
	}
	all, err := s.client.Xattrs(ctx, source.Path())
	maps.DeleteFunc(all, func(name string, _ []byte) bool { return isOfMirror(name) })
	return all, err
}

func attributesOf(source *client.Info) []client.WriteOption {
	options := []client.WriteOption{
		client.WithOwner(source.Owner()),
		client.WithModTime(source.ModTime()), client.WithAccessTime(source.AccessTime()),
	}
	if source.Type() != fs.ModeSymlink {
		options = append(options, client.WithMode(source.Mode()))
	}
	return options
}

func (s sender) sendName(ctx context.Context, source, there *client.Info, to string, plan *Plan) error {
	return s.copyName(fileName{
		source: remoteIdentity(source), there: remoteIdentity(there), target: to,
		skip: func() { s.skip(source) },
		link: func(a anchor) error { return cmp.Or(s.clear(ctx, there), s.target.Link(ctx, a.path, to)) },
		copy: func(claim func() bool) (anchor, error) {
			attrs, err := s.sourceXattrs(ctx, source)
			if err != nil {
				return anchor{}, err
			}
			options := append(attributesOf(source), client.WithXattrs(attrs))
			if plan.needs() == aCopy || !hasSameContents(source, there, plan) || !claim() {
				return anchor{path: to}, s.sendFile(ctx, source, there, to, options)
			}
			s.skip(source)
			if source.HasXattrs() || there.HasXattrs() || source.Mode() != there.Mode() || plan.needs() != aLook ||
				remoteOwner(source) != remoteOwner(there) {
				err = s.target.SetAttrs(ctx, to, options...)
			}
			return anchor{id: remoteIdentity(there).id, path: to}, err
		},
	})
}

func hasSameContents(source, there *client.Info, plan *Plan) bool {
	if there == nil || there.Type() != source.Type() || there.Size() != source.Size() {
		return false
	}
	major, minor := source.Device()
	thereMajor, thereMinor := there.Device()
	return (plan.needs() == newAttributes || there.ModTime().Equal(source.ModTime())) &&
		there.LinkTarget() == source.LinkTarget() && major == thereMajor && minor == thereMinor
}

func (s sender) sendFile(ctx context.Context, source, there *client.Info, to string, with []client.WriteOption) error {
	if there != nil && (there.IsDir() || !source.Mode().IsRegular()) {
		if err := s.clear(ctx, there); err != nil {
			return err
		}
	}
	if source.Type() == fs.ModeSymlink {
		s.symlinks.Add(1)
		return s.target.Symlink(ctx, source.LinkTarget(), to, with...)
	}
	if s.files.Add(1); !source.Mode().IsRegular() {
		major, minor := source.Device()
		return s.target.Mknod(ctx, to, source.Mode(), major, minor, with...)
	}
	in, err := s.client.OpenEntry(ctx, source)
	if err != nil {
		return err
	}
	defer in.Abort()
	with = append(with, client.Unlinking())
	if size := source.Size(); size <= layout.MaxExtentSize && source.StoredBytes() == size {
		data := make([]byte, size)
		if _, err := io.ReadFull(in, data); err != nil {
			return err
		}
		s.bytes.Add(size)
		return s.target.WriteFile(ctx, to, data, with...)
	}
	out, err := s.target.Create(ctx, to, with...)
	if err != nil {
		return err
	}
	defer out.Abort()
	if err := s.sendRanges(out, in, source); err != nil {
		return err
	}
	return out.Close()
}

func (s sender) sendRanges(out, in *client.File, source *client.Info) error {
	if source.StoredBytes() == source.Size() {
		_, err := in.WriteTo(counting{out, s.Job})
		return err
	}
	buf := make([]byte, layout.MaxExtentSize)
	for done := int64(0); ; {
		data, err := sparse.NextData(in, done)
		if errors.Is(err, io.EOF) {
			return out.Truncate(source.Size())
		} else if err != nil {
			return err
		}
		at := counting{io.NewOffsetWriter(out, data.Start), s.Job}
		if _, err := io.CopyBuffer(at, io.LimitReader(in, data.End-data.Start), buf); err != nil {
			return err
		}
		done = data.End
	}
}

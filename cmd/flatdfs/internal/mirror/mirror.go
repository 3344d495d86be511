// Package mirror keeps a true copy of a volume, in a local folder or in another cluster.
//
// A run takes a snapshot, and sends how that differs from the one of the run before. The target holds a mark that
// names both. Every step can be repeated, so the next run finishes one that was interrupted, from the same snapshot.
package mirror

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/transfer"
)

// Target is where a copy is kept. Its paths start with a slash, at the top of the copy.
type Target interface {
	fmt.Stringer
	// readMark returns nil if the target is missing or empty, and errForeign if it holds something without a mark.
	readMark(context.Context) ([]byte, error)
	isEmpty(context.Context) (bool, error)
	// checkAbove fails if the target lies in one of the source's directories, or in another mirror.
	checkAbove(ctx context.Context, source []*client.Info) error
	// lock creates the target if need be, and keeps other runs out of it. It calls lost if it no longer can.
	lock(ctx context.Context, lost func(error)) (unlock func(), _ error)
	// writeMark first makes all earlier changes durable, and then the mark.
	writeMark(ctx context.Context, mark []byte) error
	// remove and rename do nothing if the entry is missing. rename makes the parents that are.
	remove(ctx context.Context, path string) error
	rename(ctx context.Context, from, to string) error
	// fill returns once what it has copied is durable.
	fill(ctx context.Context, job *transfer.Job, from string) error
	// finish is called when the copy is whole.
	finish(context.Context) error
}

var (
	errForeign  = errors.New("it holds something that is not a mirror; name an empty or a new directory")
	errInSource = errors.New("it is in the volume itself; name a target outside it")
	errInMirror = errors.New("it is in another mirror, which would remove it; name a target outside that")
	errBusy     = errors.New("another run is writing it; let that end")
)

const markFormat = 1

// mark is stored in the target, as JSON.
type mark struct {
	Format int    `json:"format"`
	ID     string `json:"id"`
	// Volume is the number of the source's directory, and Path only for people.
	Volume uint64 `json:"volume"`
	Path   string `json:"path"`
	// Base is what the target is a copy of. Next, if set, is what a run has begun to turn it into.
	Base snapshot `json:"base,omitzero"`
	Next snapshot `json:"next,omitzero"`
	// Cleared is set once that run has removed, or set aside, all that Next does not have in the same place.
	Cleared bool `json:"cleared,omitempty"`
	// Full is set while the target may differ from Base in unknown ways.
	Full bool `json:"full,omitempty"`
}

// snapshot is known by its root's number, since a name can be used again.
type snapshot struct {
	Name string `json:"name"`
	Root uint64 `json:"root"`
}

// Mirror is one volume and its copy.
type Mirror struct {
	Source *client.Client
	Volume string
	Target Target
	// Full also compares every file. Adopt accepts a mirror of another volume as the target.
	Full, Adopt bool
	// WithJob runs one copy.
	WithJob func(func(*transfer.Job) error) error

	mark mark
}

// Run brings the copy up to date.
func (m *Mirror) Run(ctx context.Context) error {
	if _, err := m.Source.Snapshots(ctx, m.Volume); err != nil { // which says so if it is no volume
		return err
	}
	tops, err := m.tops(ctx)
	if err != nil {
		return err
	}
	ctx, lost := context.WithCancelCause(ctx)
	defer lost(nil)
	_, err = m.Target.readMark(ctx) // before the lock leaves any trace
	var unlock func()
	if err = cmp.Or(m.Target.checkAbove(ctx, tops), err); err == nil {
		unlock, err = m.Target.lock(ctx, lost)
	}
	if err == nil {
		defer unlock()
		err = m.open(ctx, tops[0])
	}
	if err != nil {
		return fmt.Errorf("%s: %w", m.Target, err)
	}
	if err = m.update(ctx); err != nil && ctx.Err() != nil && !errors.Is(context.Cause(ctx), context.Canceled) {
		return context.Cause(ctx)
	}
	return err
}

// tops returns the volume, and then those inside it that are the root of a mount, as a Kubernetes claim is.
// From a folder in such a mount, no path leads up to the volume.
func (m *Mirror) tops(ctx context.Context) ([]*client.Info, error) {
	top, statErr := m.Source.Stat(ctx, m.Volume)
	volume, volumeErr := m.Source.VolumeOf(ctx, m.Volume)
	all, err := m.Source.Volumes(ctx)
	if err = cmp.Or(statErr, volumeErr, err); err != nil {
		return nil, err
	}
	tops, inside := []*client.Info{top}, strings.TrimSuffix(volume.Path, "/")+"/"
	for _, v := range all {
		if len(v.MountedOn) == 0 || !strings.HasPrefix(v.Path, inside) {
			continue
		}
		if info, err := m.Source.Stat(ctx, v.Path); err == nil { // it may have gone since
			tops = append(tops, info)
		}
	}
	return tops, nil
}

func (m *Mirror) update(ctx context.Context) error {
	if m.mark.Next != (snapshot{}) {
		if err := m.resume(ctx); err != nil {
			return err
		}
	}
	m.mark.Full = m.mark.Full || m.Full
	name := m.prefix() + time.Now().UTC().Format(stampFormat)
	if err := m.Source.CreateSnapshotAll(ctx, m.Volume, name); err != nil {
		return err
	}
	next, err := m.root(ctx, name)
	if err != nil || next == nil {
		return cmp.Or(err, fmt.Errorf("somebody has removed the snapshot %s", name))
	}
	m.mark.Next, m.mark.Cleared = snapshot{name, next.Inode()}, false
	if err := m.save(ctx); err != nil {
		return err
	}
	if err := m.prune(ctx); err != nil {
		return err
	}
	if err := m.send(ctx, next); err != nil {
		return err
	}
	return m.prune(ctx)
}

const stampFormat = "2006-01-02-150405.000"

func (m *Mirror) prefix() string { return "mirror-" + m.mark.ID + "-" }

// open reads the target's mark, or gives it one.
func (m *Mirror) open(ctx context.Context, volume *client.Info) error {
	stored, err := m.Target.readMark(ctx)
	if err == nil && stored != nil {
		err = m.decode(stored)
	}
	switch {
	case err != nil:
		return err
	case stored != nil && m.mark.Volume == volume.Inode():
		return m.checkSnapshots(ctx)
	case stored != nil && !m.Adopt:
		return fmt.Errorf("it is a mirror of another volume, which had the path %q; name another target or, "+
			"to replace all that it holds, add --adopt", m.mark.Path)
	}
	const idLength = 8
	id := strings.ToLower(rand.Text()[:idLength])
	m.mark = mark{Format: markFormat, ID: id, Volume: volume.Inode(), Path: m.Volume}
	return m.save(ctx)
}

// checkSnapshots forgets those of the mark if the run cannot build on them.
func (m *Mirror) checkSnapshots(ctx context.Context) error {
	usable, err := true, error(nil)
	for _, s := range []snapshot{m.mark.Base, m.mark.Next} {
		if s != (snapshot{}) && usable && err == nil {
			var root *client.Info
			root, err = m.find(ctx, s)
			usable = root != nil
		}
	}
	empty, listErr := m.Target.isEmpty(ctx) // somebody may have emptied it, which leaves the mark
	switch err = cmp.Or(err, listErr); {
	case err != nil:
		return err
	case !usable && !empty && !m.Full && !m.Adopt:
		return errors.New("the snapshot of its last run is gone. If the source was restored from a backup, " +
			"the mirror may have the only copy of newer files: save those first. To go on, add --full")
	case !usable || empty:
		m.mark.Base, m.mark.Next = snapshot{}, snapshot{}
	}
	return nil
}

func (m *Mirror) decode(stored []byte) error {
	err := json.Unmarshal(stored, &m.mark)
	if m.mark.Format > markFormat {
		return errors.New("a later release of FlatDFS has made this mirror; run that release")
	} else if err != nil || m.mark.ID == "" || strings.ContainsAny(m.mark.ID, `/\`) {
		return errors.New("its mark as a mirror is damaged; name an empty or a new directory")
	}
	return nil
}

func (m *Mirror) save(ctx context.Context) error {
	stored, err := json.Marshal(m.mark)
	if err != nil {
		return err
	}
	return m.Target.writeMark(ctx, stored)
}

// root returns nil if there is no such snapshot.
func (m *Mirror) root(ctx context.Context, name string) (*client.Info, error) {
	all, err := m.Source.Snapshots(ctx, m.Volume)
	i := slices.IndexFunc(all, func(s client.Snapshot) bool { return s.Name == name })
	if i < 0 {
		return nil, err
	}
	return m.Source.Stat(ctx, all[i].Path)
}

func (m *Mirror) find(ctx context.Context, s snapshot) (*client.Info, error) {
	root, err := m.root(ctx, s.Name)
	if root == nil || root.Inode() != s.Root {
		return nil, err
	}
	return root, nil
}

// mustFind returns nil only for the zero snapshot.
func (m *Mirror) mustFind(ctx context.Context, s snapshot) (*client.Info, error) {
	root, err := m.find(ctx, s)
	if root == nil && s != (snapshot{}) {
		return nil, cmp.Or(err, fmt.Errorf("somebody has removed the snapshot %s", s.Name))
	}
	return root, err
}

// partialError is that of a run which could not give the target all of its snapshot.
type partialError struct {
	error
	// like is the snapshot whose removals and renames the target has, if there is one.
	like snapshot
}

func (e partialError) Unwrap() error { return e.error }

// resume finishes an interrupted run, or gives it up if it fails again. The target may never take that snapshot,
// as when it is too large, and the mirror would then stay there whatever was done about it in the source.
func (m *Mirror) resume(ctx context.Context) error {
	next, err := m.mustFind(ctx, m.mark.Next)
	if err == nil {
		err = m.send(ctx, next)
	}
	if partial, ok := errors.AsType[partialError](err); ok && ctx.Err() == nil {
		m.mark.Base, m.mark.Full = partial.like, true
		return nil
	}
	return err
}

// send turns the target into a copy of next.
func (m *Mirror) send(ctx context.Context, next *client.Info) error {
	base, err := m.mustFind(ctx, m.mark.Base)
	var plan *transfer.Plan
	if base != nil {
		plan, err = m.rearrange(ctx, base, next)
	}
	if err != nil {
		return err
	}
	if plan != nil && m.mark.Full {
		plan.CoverAll()
	}
	err = m.WithJob(func(job *transfer.Job) error {
		job.Options = transfer.Options{Recursive: true, Delete: true, Plan: plan}
		return m.Target.fill(ctx, job, next.Path())
	})
	if err != nil {
		return partialError{err, m.mark.Next}
	}
	m.mark.Base, m.mark.Next, m.mark.Cleared, m.mark.Full = m.mark.Next, snapshot{}, false, false
	if err := m.save(ctx); err != nil {
		return err
	}
	return m.Target.finish(ctx)
}

// prune removes the snapshots of this mirror that the mark does not name.
func (m *Mirror) prune(ctx context.Context) error {
	all, err := m.Source.Snapshots(ctx, m.Volume)
	for _, s := range all {
		named := s.Name == m.mark.Base.Name || s.Name == m.mark.Next.Name
		if err == nil && strings.HasPrefix(s.Name, m.prefix()) && !named {
			err = m.Source.RemoveSnapshot(ctx, m.Volume, s.Name)
		}
	}
	return err
}

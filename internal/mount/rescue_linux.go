package mount

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/blockio"
	"github.com/flatdfs/flatdfs/internal/fileio"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/protocol"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	rescueFolder = "lost+found"
	// wholeRescue is up to how large a file is rescued whole. Of a larger one only the unsent bytes are.
	wholeRescue = 256 << 20
	// loggedChanges is how many of the changes that were not committed the log names.
	loggedChanges = 1000
	rescuePause   = 5 * time.Second
	// spoiledTime is for how long after a loss the files and directories that it has left incomplete keep their names.
	spoiledTime = 10 * time.Minute
)

// rescue has the files whose unsent bytes could not be committed in their place, and are not yet in lost+found.
type rescue struct {
	files []*node
	bytes int64
	// incomplete has what lacks a change, itself or below it, since the losses up to lostAt.
	incomplete map[ident.Inode]bool
	lostAt     time.Time
}

// noteIncomplete takes an inode that has lost a change, and the directories above it.
func (r *rescue) noteIncomplete(t *tenure, id ident.Inode) {
	if time.Since(r.lostAt) > spoiledTime {
		r.incomplete = map[ident.Inode]bool{}
	}
	for r.lostAt = time.Now(); id != 0 && !r.incomplete[id]; {
		if r.incomplete[id] = true; t.nodes[id] != nil {
			id = t.nodes[id].parent
		}
	}
}

// checkWhole is for an inode that is about to get another name. A program that
// writes a file and then renames it must not replace a good one with what is left.
func (r *rescue) checkWhole(id ident.Inode) error {
	if r.incomplete[id] && time.Since(r.lostAt) < spoiledTime {
		return errSetAside
	}
	return nil
}

func (ch *change) String() string {
	r, name := ch.request, ""
	if ch.node != nil {
		name = ch.node.name
	}
	switch op := r.Op.(type) {
	case *wire.Request_Rename:
		return fmt.Sprintf("rename %q to %q", op.Rename.From, op.Rename.To)
	case *wire.Request_Remove:
		return fmt.Sprintf("remove %q", op.Remove.Path)
	case *wire.Request_SetAttr:
		return fmt.Sprintf("set the attributes of %q", name)
	case *wire.Request_Commit:
		return fmt.Sprintf("write %q", name)
	default:
		return fmt.Sprintf("create %q", name)
	}
}

// unsent returns the changes of a tenure that programs made and that are not known to be committed.
func (t *tenure) unsent() []*change {
	return slices.DeleteFunc(slices.Clone(t.queue.changes), func(ch *change) bool {
		r := ch.request
		return protocol.AttrsOf(r) == nil && r.GetRename() == nil && r.GetRemove() == nil
	})
}

func (m *Mount) logUnsent(t *tenure) {
	unsent := t.unsent()
	for _, ch := range unsent[:min(len(unsent), loggedChanges)] {
		m.cfg.Log.Error("a change may not have been committed", "change", ch.String(), "directory", ch.request.At)
	}
	if len(unsent) > loggedChanges {
		m.cfg.Log.Error("more changes may not have been committed", "count", len(unsent)-loggedChanges)
	}
}

// setAside rescues the files that a tenure which has ended leaves unsent, and has the next fsync fail.
func (m *Mount) setAside(t *tenure) {
	unsent := t.unsent()
	if len(unsent) == 0 {
		return
	}
	m.handles.failures++
	m.logUnsent(t)
	idle, seen := len(m.rescue.files) == 0, map[*node]bool{}
	for _, ch := range unsent {
		n := ch.node
		for _, id := range []ident.Inode{n.id(), ident.Inode(ch.request.At), ident.Inode(ch.request.ToAt)} {
			m.rescue.noteIncomplete(t, id)
		}
		if ch.request.GetCommit() == nil || seen[n] {
			continue
		}
		if seen[n] = true; m.handles.files[n.inode] != nil {
			m.handles.files[n.inode].breakHandles()
		}
		if !n.gone {
			m.rescue.files, m.rescue.bytes = append(m.rescue.files, n), m.rescue.bytes+n.pageBytes()
		}
	}
	if idle {
		m.meta.Go(m.rescueLoop)
	}
}

func (n *node) pageBytes() (sum int64) {
	for _, p := range n.pages {
		sum += p.cost
	}
	return sum
}

// rescueLoop keeps trying, since these are the only copies. Nothing changes the nodes any more.
func (m *Mount) rescueLoop(ctx context.Context) {
	files, when := fileio.New(m.meta, m.blocks), time.Now().UTC().Format("20060102T150405Z")
	m.mu.Lock()
	defer m.mu.Unlock()
	for folder := rescueFolder + "/"; len(m.rescue.files) > 0 && ctx.Err() == nil; m.broadcast() {
		n := m.rescue.files[0]
		name := fmt.Sprintf("%s-%x-%s", when, n.inode, cmp.Or(n.name, "file"))
		to := path.Join(m.cfg.Root, folder+strings.Clone(name[:min(len(name), wire.MaxNameLength-len(folder))]))
		m.mu.Unlock()
		err := m.rescueFile(ctx, files, n, to)
		if errors.Is(err, syscall.ENOTDIR) { // a released cluster may have a file of that name
			folder = rescueFolder + "-"
		}
		if err == nil {
			m.cfg.Log.Error("a file whose changes could not be committed has been set aside", "as", to)
			m.metrics.rescued.Inc()
		} else {
			m.cfg.Log.Error("a file cannot be set aside yet, and is only in memory", "as", to, "error", err)
			_ = retry.Sleep(ctx, rescuePause)
		}
		if m.mu.Lock(); err == nil {
			m.rescue.files, m.rescue.bytes = m.rescue.files[1:], m.rescue.bytes-n.pageBytes()
		} else { // a smaller one may fit
			m.rescue.files = append(m.rescue.files[1:], n)
		}
	}
}

// rescueFile writes the file as the mount saw it. Old blocks that the cluster has freed meanwhile become holes.
func (m *Mount) rescueFile(ctx context.Context, files *fileio.Client, n *node, to string) error {
	// The directories above it no longer protect it, so only its owner may read it.
	options := fileio.Options{CreateMode: new(uint32(0o600)), Owner: &wire.Owner{Uid: n.uid, Gid: n.gid}}
	f, err := files.Open(ctx, to, os.O_CREATE|os.O_WRONLY|os.O_TRUNC, options)
	if err != nil {
		return err
	}
	defer f.Abort()
	for i, l := range n.blocks.From(0) {
		if n.stored > wholeRescue {
			break
		}
		data, err := m.blocks.Read(ctx, rangeOf(n, i, 0, int(l.Length)))
		if err == nil {
			_, err = f.WriteAt(data, n.layout.Extent(i).Offset)
		}
		if err != nil && !errors.Is(err, blockio.ErrGone) && !errors.Is(err, fserr.ErrDamaged) {
			return err
		}
	}
	for i, p := range n.pages {
		if _, err := f.WriteAt(p.Bytes()[:p.length], n.layout.Extent(i).Offset); err != nil {
			return err
		}
	}
	if err := f.Truncate(n.size); err != nil {
		return err
	}
	return f.Close()
}

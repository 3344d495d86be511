package metaclient_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/master"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// A chain is more than InOrder has under way at once.
const chainLength = wire.MaxBatchCalls + 200

// chain is rounds of mkdir, create, link and rename by inode. The changes of a round depend on each other. The rounds
// do not, so only the order keeps one from taking effect after a failure.
type chain struct {
	root     string
	requests []*wire.Request
	effects  []func(tree map[string]ident.Inode)
}

func (e *env) newChain(root string) *chain {
	c, top := &chain{root: root}, get(e.session.Change(e.ctx, mkdir(root)))(e.t).Entry.Inode
	add := func(r *wire.Request, effect func(tree map[string]ident.Inode)) {
		c.requests, c.effects = append(c.requests, r), append(c.effects, effect)
	}
	free := get(e.session.ReserveInodes(e.ctx))(e.t)
	for round := range chainLength / 4 {
		dir, file, name := free[2*round], free[2*round+1], fmt.Sprint(root, "/", round)
		r := mkdir(fmt.Sprint(round))
		r.At, r.NewInode = top, uint64(dir)
		add(r, func(tree map[string]ident.Inode) { tree[name] = dir })
		r = create("file")
		r.At, r.NewInode = uint64(dir), uint64(file)
		add(r, func(tree map[string]ident.Inode) { tree[name+"/file"] = file })
		r = link("", "link")
		r.At, r.ToAt = uint64(file), uint64(dir)
		add(r, func(tree map[string]ident.Inode) { tree[name+"/link"] = file })
		r = rename("file", fmt.Sprint(round, ".moved"))
		r.At, r.ToAt = uint64(dir), top
		add(r, func(tree map[string]ident.Inode) {
			delete(tree, name+"/file")
			tree[name+".moved"] = file
		})
	}
	return c
}

// failAt puts a change that fails with ENOTEMPTY in the place of change i.
func (c *chain) failAt(i int) { c.requests[i] = remove(&wire.Remove{Path: []byte(c.root + "/..")}) }

// prefix returns the n for which the tree is that after the first n changes.
func (c *chain) prefix(e *env) int {
	e.t.Helper()
	got, want := map[string]ident.Inode{}, map[string]ident.Inode{}
	for name, entry := range e.tree() {
		if strings.HasPrefix(name, c.root+"/") {
			got[name] = entry.Inode
		}
	}
	for n := 0; ; n++ {
		if maps.Equal(got, want) {
			return n
		}
		if n == len(c.effects) {
			e.t.Fatalf("no prefix of the chain leaves these %d entries: %v", len(got), got)
		}
		c.effects[n](want)
	}
}

// run requires that exactly the first n changes succeed, and that the next, if there is one, fails.
func (c *chain) run(e *env, n int) {
	e.t.Helper()
	var want error
	if n < chainLength {
		c.failAt(n)
		want = syscall.ENOTEMPTY
	}
	replies, err := e.session.InOrder(e.ctx, c.requests)
	wantError(e.t, err, want)
	if done := c.prefix(e); done != n || len(replies) != n || errors.Is(err, fserr.ErrUnknownOutcome) {
		e.t.Fatalf("%d changes took effect and %d have replies, want %d; the error is %v", done, len(replies), n, err)
	}
	for i, reply := range replies {
		if want := c.requests[i].NewInode; reply.Entry.GetInode() != want {
			e.t.Fatalf("reply %d has inode %d, want %d", i, reply.Entry.GetInode(), want)
		}
	}
}

func TestInOrderMakesAllChangesUpToAFailure(t *testing.T) {
	e := start(t, master.Config{})
	for _, n := range []int{chainLength, 0, 6, wire.MaxBatchCalls - 1, wire.MaxBatchCalls, chainLength - 1} {
		e := e.dial(rpc.Dialer{})
		e.newChain(fmt.Sprint("/", n)).run(e, n)
	}
}

// cutter breaks a connection when a number of bytes have passed in one direction.
type cutter struct {
	toSend, toReceive atomic.Int64 // no cut is due if they are 0 or less
	cuts              atomic.Int64
	onCut             func()
}

func (c *cutter) dialer() rpc.Dialer {
	return rpc.Dialer{Connect: func(ctx context.Context, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
		return cutConn{conn, c}, err
	}}
}

type cutConn struct {
	net.Conn
	*cutter
}

// due returns how many of n bytes may pass, and whether the cut follows them.
func due(left *atomic.Int64, n int) (int, bool) {
	if before := left.Add(-int64(n)) + int64(n); before > 0 && before <= int64(n) {
		return int(before), true
	}
	return n, false
}

func (c cutConn) cut() error {
	if c.cuts.Add(1); c.onCut != nil {
		c.onCut()
	}
	return errors.Join(syscall.ECONNRESET, c.Close())
}

func (c cutConn) Write(p []byte) (int, error) {
	n, cut := due(&c.toSend, len(p))
	n, err := c.Conn.Write(p[:n])
	if cut {
		err = c.cut()
	}
	return n, err
}

func (c cutConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	n, cut := due(&c.toReceive, n)
	if cut {
		err = c.cut()
	}
	return n, err
}

func TestInOrderOutlastsABrokenConnection(t *testing.T) {
	e := start(t, master.Config{})
	for i, c := range []struct {
		toSend, toReceive int64
		succeed           int
	}{
		{toSend: 1, succeed: chainLength},
		{toSend: 40_000, succeed: chainLength},
		{toReceive: 3000, succeed: chainLength},
		{toSend: 20_000, succeed: 700},
		{toReceive: 1000, succeed: 700},
		{toReceive: 1, succeed: 6},
	} {
		var breaker cutter
		e := e.dial(breaker.dialer())
		chain := e.newChain(fmt.Sprint("/", i))
		breaker.toSend.Store(c.toSend)
		breaker.toReceive.Store(c.toReceive)
		if chain.run(e, c.succeed); breaker.cuts.Load() != 1 {
			t.Fatalf("%+v: the connection was cut %d times", c, breaker.cuts.Load())
		}
	}
}

func TestInOrderThatGivesUpLeavesAPrefix(t *testing.T) {
	e := start(t, master.Config{})
	for _, toReceive := range []int64{1, 3000} {
		ctx, cancel := context.WithCancel(e.ctx)
		breaker := cutter{onCut: cancel}
		e := e.dial(breaker.dialer())
		chain := e.newChain(fmt.Sprint("/", toReceive))
		breaker.toReceive.Store(toReceive)
		replies, err := e.session.InOrder(ctx, chain.requests)
		wantError(t, err, context.Canceled)
		// This raises the session's floor, so that the master refuses what is still on its way.
		get(e.session.Change(e.ctx, mkdir(chain.root+".next")))(t)
		done := chain.prefix(e)
		if done < len(replies) || done > len(replies) && !errors.Is(err, fserr.ErrUnknownOutcome) {
			t.Fatalf("%d changes took effect, %d have replies, and the error is %v", done, len(replies), err)
		}
	}
}

func TestAReservedInodeServesOneSessionOnce(t *testing.T) {
	e := start(t, master.Config{})
	free := get(e.session.ReserveInodes(e.ctx))(t)
	change := func(s *metaclient.Session, r *wire.Request, inode ident.Inode) error {
		r.NewInode = uint64(inode)
		_, err := s.Change(e.ctx, r)
		return err
	}
	wantError(t, change(e.dial(rpc.Dialer{}).session, mkdir("/other"), free[0]), fs.ErrInvalid)
	must(t, change(e.session, create("/file"), free[0]))
	must(t, change(e.session, symlink("file", "/symlink"), free[1]))
	wantError(t, change(e.session, mkdir("/again"), free[0]), fs.ErrInvalid)
	wantError(t, change(e.session, create("/file"), free[2]), fs.ErrExist)
	if tree := e.tree(); len(tree) != 3 || tree["/file"].Inode != free[0] || tree["/symlink"].Inode != free[1] {
		t.Fatalf("got %+v, want inodes %v", tree, free[:2])
	}
}

func TestRemoveCanActAsRmdirOrUnlink(t *testing.T) {
	e := start(t, master.Config{})
	get(e.session.InOrder(e.ctx, []*wire.Request{mkdir("/dir"), create("/full/file"), symlink("dir", "/symlink")}))(t)
	rmdir := func(name string) error {
		return e.Change(e.ctx, remove(&wire.Remove{Path: []byte(name), OnlyDirectory: true}))
	}
	unlink := func(name string) error {
		return e.Change(e.ctx, remove(&wire.Remove{Path: []byte(name), NoDirectory: true}))
	}
	before := e.tree()
	wantError(t, rmdir("/full/file"), syscall.ENOTDIR)
	wantError(t, rmdir("/symlink"), syscall.ENOTDIR)
	wantError(t, rmdir("/full"), syscall.ENOTEMPTY)
	wantError(t, rmdir("/absent"), fs.ErrNotExist)
	wantError(t, unlink("/dir"), syscall.EISDIR)
	wantError(t, unlink("/full"), syscall.EISDIR)
	wantError(t, unlink("/absent"), fs.ErrNotExist)
	if after := e.tree(); !maps.Equal(after, before) {
		t.Fatalf("refused calls changed %+v to %+v", before, after)
	}
	must(t, errors.Join(unlink("/symlink"), rmdir("/dir"), unlink("/full/file"), rmdir("/full")))
	if tree := e.tree(); len(tree) != 1 {
		t.Fatalf("left %+v", tree)
	}
}

package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"testing/fstest"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/pkg/localcluster"
)

func TestSizesAndNamesSurviveARestart(t *testing.T) {
	e := start(t, localcluster.Config{})
	files := map[string][]byte{}
	for _, size := range []int{0, 1, 4*kib - 1, 4 * kib, 4*kib + 1, 64*kib + 1, mib - 1, mib, mib + 1, 30*mib + 1} {
		files[strconv.Itoa(size)] = randomBytes(uint64(size), size)
	}
	for _, name := range []string{
		" ", "a b", "100%25", "#?&", "é", "e\u0301", "日本語", "\xff\xfe",
		"a\nb", "\x1b[0m", `\`, "...", "-r", strings.Repeat("x", 255),
	} {
		files[name] = []byte(name)
	}
	for name, data := range files {
		must(t, e.WriteFile(e.ctx, "/dir/"+name, data))
	}
	must(t, e.Mkdir(e.ctx, "/empty", 0o700))
	e.restart()

	var names []string
	for info, err := range e.List(e.ctx, "/dir") {
		must(t, err)
		f := get(e.OpenEntry(e.ctx, info))(t)
		want, ok := files[info.Name()]
		if !ok || !bytes.Equal(get(io.ReadAll(f))(t), want) ||
			!bytes.Equal(get(e.ReadFile(e.ctx, info.Path()))(t), want) {
			t.Errorf("%q differs", info.Name())
		}
		must(t, f.Close())
		names = append(names, info.Name())
	}
	if len(names) != len(files) || !slices.IsSorted(names) {
		t.Errorf("listed %q", names)
	}
	if info := get(e.Stat(e.ctx, "/empty"))(t); info.Mode() != fs.ModeDir|0o700 {
		t.Errorf("the empty directory has mode %v", info.Mode())
	}
}

func TestRefusalsChangeNothing(t *testing.T) {
	e := single(t)
	longest := strings.Repeat("/"+strings.Repeat("p", 255), 16)
	must(t, e.WriteFile(e.ctx, longest, nil))
	must(t, e.WriteFile(e.ctx, "/file", nil))
	must(t, e.Symlink(e.ctx, "loop", "/loop"))
	must(t, e.Symlink(e.ctx, "/nowhere", "/dangling"))
	before := get(e.Status(e.ctx))(t)

	for name, want := range map[string]error{
		"": fs.ErrNotExist, "/new/a\x00b": fs.ErrInvalid, "/new/" + strings.Repeat("n", 256): syscall.ENAMETOOLONG,
		longest[1:] + "/x": syscall.ENAMETOOLONG, "/": syscall.EISDIR,
		"/new/": syscall.EISDIR, "/new/x/.": syscall.EISDIR,
		"/file/x": syscall.ENOTDIR, "/loop": syscall.ELOOP, "/new/../x": fs.ErrNotExist, "/dangling/x": fs.ErrNotExist,
	} {
		err := e.WriteFile(e.ctx, name, []byte("x"))
		if pathErr, ok := errors.AsType[*fs.PathError](err); !ok || pathErr.Path != name || !errors.Is(err, want) {
			t.Errorf("writing %.20q: got %v, want %v", name, err, want)
		}
	}
	wantError(t, e.RemoveAll(e.ctx, "/"), syscall.EBUSY)
	wantError(t, e.WriteFile(e.ctx, "/new/x", nil, client.IfVersion(7)), fs.ErrNotExist)
	wantError(t, e.WriteFile(e.ctx, "/new/x", nil, client.IfVersion(0)), fs.ErrInvalid)
	wantError(t, e.WriteFile(e.ctx, "/new/x", nil, client.WithModTime(time.Time{})), fs.ErrInvalid)
	wantError(t, e.Truncate(e.ctx, "/file", 1<<50+1), syscall.EFBIG)
	if _, err := e.Stat(e.ctx, "/new"); !os.IsNotExist(err) {
		t.Errorf("a refused write left its parent: %v", err)
	}
	after := get(e.Status(e.ctx))(t)
	if after.Files != before.Files || after.Directories != before.Directories || after.FileBytes != 0 {
		t.Errorf("before %+v, after %+v", before, after)
	}
}

func TestLinksResolveFromTheRootAndUpwards(t *testing.T) {
	e := single(t)
	must(t, e.WriteFile(e.ctx, "/a/b/file", []byte("x")))
	must(t, e.Symlink(e.ctx, "/a/b", "/a/absolute"))
	must(t, e.Symlink(e.ctx, "../../../../a/b/file", "/a/b/up"))
	must(t, e.Symlink(e.ctx, "/", "/a/root"))
	for _, name := range []string{"/a/absolute/file", "/a/b/up", "a/root/a/absolute/../b/up", "/../a/b/file"} {
		if data := get(e.ReadFile(e.ctx, name))(t); string(data) != "x" {
			t.Errorf("%s holds %q", name, data)
		}
	}
}

func TestConditionalWritesMakeACounter(t *testing.T) {
	e := single(t)
	const writers, each = 4, 10
	var g errgroup.Group
	for range writers {
		c := e.dial()
		g.Go(func() error {
			err := c.WriteFile(e.ctx, "/n", []byte("0"), client.IfAbsent())
			if err != nil && !errors.Is(err, fs.ErrExist) {
				return err
			}
			for done, tries := 0, 0; done < each && tries < 10_000; tries++ {
				f, err := c.Open(e.ctx, "/n")
				if err != nil {
					return err
				}
				var n int
				if _, err := fmt.Fscan(f, &n); errors.Join(err, f.Close()) != nil {
					return err
				}
				if err := c.WriteFile(e.ctx, "/n", fmt.Append(nil, n+1), client.IfVersion(f.Version())); err == nil {
					done++
				} else if !errors.Is(err, client.ErrConflict) {
					return err
				}
			}
			return nil
		})
	}
	must(t, g.Wait())
	if got := string(get(e.ReadFile(e.ctx, "/n"))(t)); got != strconv.Itoa(writers*each) {
		t.Errorf("the counter is at %s", got)
	}
}

func TestListAndWalkPageThroughALargeDirectory(t *testing.T) {
	e := single(t)
	const files = 2500
	var g errgroup.Group
	g.SetLimit(256)
	for i := range files {
		g.Go(func() error { return e.WriteFile(e.ctx, fmt.Sprintf("/big/%05d", i), nil) })
	}
	must(t, g.Wait())
	n := 0
	for info, err := range e.List(e.ctx, "/big") {
		must(t, err)
		if info.Name() != fmt.Sprintf("%05d", n) {
			t.Fatalf("entry %d is %s", n, info.Name())
		}
		if n++; n == 1 {
			must(t, e.Rename(e.ctx, "/big", "/moved"))
		}
	}
	if n != files {
		t.Errorf("listed %d", n)
	}

	must(t, e.WriteFile(e.ctx, "/z/y", nil))
	var walked []string
	must(t, e.Walk(e.ctx, "/", func(path string, _ *client.Info, err error) error {
		if walked = append(walked, path); path == "/moved/00001" {
			return fs.SkipDir
		}
		return err
	}))
	if want := []string{"/", "/moved", "/moved/00000", "/moved/00001", "/z", "/z/y"}; !slices.Equal(walked, want) {
		t.Errorf("walked %q", walked)
	}
	must(t, e.RemoveAll(e.ctx, "/moved"))
	e.awaitStatus("the tree to be reaped", func(s *client.Status) bool { return s.Files == 1 })
}

func TestFSPassesFSTest(t *testing.T) {
	e := single(t)
	names := []string{"top", "a/empty", "a/b/small", "a/b/large"}
	for i, size := range []int{10, 0, 5000, 70 * kib} {
		must(t, e.WriteFile(e.ctx, names[i], randomBytes(1, size)))
	}
	must(t, e.Mkdir(e.ctx, "a/none", 0o755))
	must(t, e.Symlink(e.ctx, "b/small", "a/link"))
	must(t, fstest.TestFS(e.FS(e.ctx), append(names, "a/none", "a/link")...))
}

func TestDialNamesTheAddressAndTheRemedy(t *testing.T) {
	t.Parallel()
	l := get(net.Listen("tcp", "127.0.0.1:0"))(t)
	must(t, l.Close())
	_, err := client.Dial(t.Context(), l.Addr().String(), client.WithPatience(50*time.Millisecond))
	wantError(t, err, client.ErrUnavailable)
	if !strings.Contains(err.Error(), l.Addr().String()) || !strings.Contains(err.Error(), "flatdfs dev") {
		t.Errorf("unhelpful error: %v", err)
	}
	_, err = client.Dial(t.Context(), "no-port")
	wantError(t, err, fs.ErrInvalid)
}

func TestCallsEndWithTheirContextOrPatience(t *testing.T) {
	e := single(t)
	must(t, e.WriteFile(e.ctx, "/f", []byte("x")))
	f := get(e.Open(e.ctx, "/f"))(t)
	hasty, closed := e.dial(client.WithPatience(100*time.Millisecond)), e.dial()
	must(t, closed.Close())
	wantError(t, closed.WriteFile(e.ctx, "/f", nil), fs.ErrClosed)
	must(t, e.cluster.Close())

	calls := []func(context.Context, *client.Client) error{
		func(ctx context.Context, c *client.Client) error { return c.WriteFile(ctx, "/f", []byte("y")) },
		func(ctx context.Context, c *client.Client) error { return c.Mkdir(ctx, "/d", 0o755) },
		func(ctx context.Context, c *client.Client) error { _, err := c.ReadFile(ctx, "/f"); return err },
		func(ctx context.Context, c *client.Client) error { _, err := c.Status(ctx); return err },
	}
	for _, call := range calls {
		ctx, cancel := context.WithTimeout(e.ctx, 50*time.Millisecond)
		wantError(t, call(ctx, e.Client), context.DeadlineExceeded)
		cancel()
		wantError(t, call(e.ctx, hasty), client.ErrUnavailable)
	}
	time.AfterFunc(50*time.Millisecond, f.Abort)
	if _, err := f.Read(make([]byte, 1)); !errors.Is(err, context.Canceled) && !errors.Is(err, fs.ErrClosed) {
		t.Errorf("a read of an aborted file returned %v", err)
	}
}

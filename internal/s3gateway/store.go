package s3gateway

import (
	"context"
	"crypto/md5"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"regexp"
	"strings"
	"syscall"
	"time"
	"unicode/utf8"

	"github.com/flatdfs/flatdfs/internal/buffer"
	"github.com/flatdfs/flatdfs/internal/fileio"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/internal/xattr"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	maxKeyLength = 1024
	// maxPutBytes is for one request, and is that of S3.
	maxPutBytes = 5 << 30
	// These are the most that a write and a read of a large object hold.
	writeMemory, readMemory = 26 << 20, 10 << 20
	copyBytes               = 256 << 10
)

var bucketPattern = regexp.MustCompile(`^[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]$`)

func isBucketName(name string) bool {
	return bucketPattern.MatchString(name) && (!strings.Contains(name, ".") ||
		!strings.Contains(name, "..") && !strings.Contains(name, ".-") && !strings.Contains(name, "-.") &&
			net.ParseIP(name) == nil)
}

var errKeyBytes = bad("InvalidURI", "Couldn't parse the specified URI.")

// checkNewKey has the rules of S3. A file that was made another way need not follow them to be read or deleted.
func checkNewKey(key string) error {
	if len(key) > maxKeyLength {
		return bad("KeyTooLongError", "A key may have %d bytes.", maxKeyLength)
	}
	if !utf8.ValidString(key) {
		return errKeyBytes
	}
	return nil
}

// checkKey refuses one that is not the same as a path. It may end in a slash.
func checkKey(key string) error {
	if strings.ContainsRune(key, 0) {
		return errKeyBytes
	}
	for name := range strings.SplitSeq(strings.TrimSuffix(key, "/"), "/") {
		if len(name) > wire.MaxNameLength {
			return bad("KeyTooLongError", "A key may have %d bytes between two slashes.", wire.MaxNameLength)
		} else if !isName(name) {
			return badArgument(`A key is a path, so none of its parts may be empty, "." or "..".`)
		}
	}
	return nil
}

func isName(name string) bool {
	return name != "" && name != "." && name != ".." &&
		len(name) <= wire.MaxNameLength && !strings.ContainsRune(name, 0)
}

// folder is the path of a directory in which keys are resolved. The master follows no symbolic link to it or in it.
type folder string

func (g *Gateway) folderOf(bucket string) folder { return folder(g.cfg.Root).in(bucket) }
func (r *request) folder() folder                { return r.folderOf(r.bucket) }
func (f folder) in(name string) folder {
	return folder(strings.TrimSuffix(string(f), "/") + "/" + name)
}

// object is a regular file or a directory.
type object struct {
	metaclient.Entry
	// digest is nil for one that was written another way.
	digest  *digest
	implied bool
	xattrs  xattr.Set
}

func newObject(e *wire.Entry) object {
	o := object{Entry: metaclient.NewEntry(e), digest: decodeDigest(e.Digest)}
	if o.Mode.IsDir() {
		o.Size, o.implied = 0, string(e.Digest) == wire.ImpliedDigest
	}
	return o
}

var emptyDigest = digest{md5: md5.Sum(nil)}

func (o *object) etag() string {
	switch {
	case o.digest != nil:
		return o.digest.etag()
	case o.Mode.IsDir():
		return emptyDigest.etag()
	default:
		return digestOfVersion(o.FileVersion).etag()
	}
}

// digestOfVersion stands in for one that is not known. It has the form of a multipart
// upload's, so that clients do not take its ETag for an MD5.
func digestOfVersion(v metaclient.FileVersion) digest {
	d := digest{parts: 1}
	binary.BigEndian.PutUint64(d.md5[:], uint64(v.Inode))
	binary.BigEndian.PutUint64(d.md5[8:], uint64(v.Version))
	return d
}

func (o *object) modified() time.Time { return time.Unix(0, o.MtimeNanos) }

func (o *object) xattr(name string) string {
	value, _ := o.xattrs.Get(name)
	return value
}

func isAbsent(err error) bool {
	return errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ENOTDIR)
}

// lookUp finds an entry of any kind. An empty path is the folder itself.
func (g *Gateway) lookUp(ctx context.Context, f folder, path string) (*wire.Entry, error) {
	op := &wire.Request_Lookup{Lookup: &wire.Lookup{Path: []byte(path), WithXattrs: true}}
	reply, err := g.meta.Ask(ctx, &wire.Request{Bucket: []byte(f), Op: op})
	return reply.GetEntry(), err
}

// stat fails with ENOENT unless there is an object of that key.
func (g *Gateway) stat(ctx context.Context, f folder, key string) (object, error) {
	e, err := g.lookUp(ctx, f, key)
	if err != nil {
		return object{}, err
	}
	o := newObject(e)
	// One that was emptied another way is a key, so that it can be deleted.
	if o.implied && strings.HasSuffix(key, "/") {
		inside, _, err := g.page(ctx, o.Inode, "")
		if o.implied = len(inside) > 0; err != nil {
			return o, err
		}
	}
	if key != "" && !o.Mode.IsRegular() && (!o.Mode.IsDir() || o.implied || !strings.HasSuffix(key, "/")) {
		return o, syscall.ENOENT
	}
	o.xattrs, err = xattr.Parse(e.Xattrs)
	return o, err
}

// explain tells a missing bucket from a missing key, which costs a call only once something has failed.
func (r *request) explain(bucket string, err error) error {
	if !isAbsent(err) {
		return err
	}
	if _, err = r.lookUp(r.ctx, r.folderOf(bucket), ""); isAbsent(err) {
		return errNoBucket
	} else if err != nil {
		return err
	}
	return errNoKey
}

// find is stat with the errors of S3. For an empty key it finds the bucket.
func (r *request) find(bucket, key string) (object, error) {
	o, err := r.stat(r.ctx, r.folderOf(bucket), key)
	return o, r.explain(bucket, err)
}

func (r *request) needBucket() error {
	_, err := r.find(r.bucket, "")
	return err
}

// page returns the next entries of a directory. Its digests come only with a folder, whichever that is.
func (g *Gateway) page(ctx context.Context, dir ident.Inode, after string) ([]*wire.Entry, bool, error) {
	op := &wire.Request_List{List: &wire.List{Inode: uint64(dir), After: []byte(after)}}
	reply, err := g.meta.Ask(ctx, &wire.Request{Bucket: []byte(g.cfg.Root), Op: op})
	if isAbsent(err) { // it has been removed meanwhile
		err = nil
	}
	return reply.GetEntries(), reply.GetMore(), err
}

// each visits the entries of a folder that come after a name, for as long as visit returns true.
// A folder that is missing has none.
func (g *Gateway) each(ctx context.Context, f folder, after string, visit func(*wire.Entry) bool) error {
	dir, err := g.lookUp(ctx, f, "")
	for more := true; err == nil && more; {
		var some []*wire.Entry
		some, more, err = g.page(ctx, ident.Inode(dir.Inode), after)
		for _, e := range some {
			if after = string(e.Name); !visit(e) {
				return nil
			}
		}
	}
	if isAbsent(err) {
		return nil
	}
	return err
}

// entries is for the folders of uploads, whose sizes have limits.
func (g *Gateway) entries(ctx context.Context, f folder) (all []*wire.Entry, _ error) {
	err := g.each(ctx, f, "", func(e *wire.Entry) bool {
		all = append(all, e)
		return true
	})
	return all, err
}

// mkdir makes a directory, and those above it that are missing.
func (g *Gateway) mkdir(ctx context.Context, f folder, path string, attrs *wire.Attrs) error {
	op := &wire.Request_Mkdir{Mkdir: &wire.Mkdir{Path: []byte(path), Parents: true, Attrs: attrs}}
	return g.meta.Change(ctx, &wire.Request{Bucket: []byte(f), Op: op})
}

func (g *Gateway) remove(ctx context.Context, f folder, op *wire.Remove) error {
	return g.meta.Change(ctx, &wire.Request{Bucket: []byte(f), Op: &wire.Request_Remove{Remove: op}})
}

// setXattr removes it for an empty value.
func (r *request) setXattr(o object, name, value string) error {
	op := &wire.SetXattr{Name: []byte(name), NoFollow: true}
	if value != "" {
		op.Value = []byte(value)
	}
	err := r.meta.Change(r.ctx, &wire.Request{At: uint64(o.Inode), Op: &wire.Request_SetXattr{SetXattr: op}})
	if errors.Is(err, syscall.ENODATA) {
		return nil
	} else if isAbsent(err) { // another object may have its key by now
		return fserr.ErrStale
	}
	return err
}

// receive returns an upload that has a body's bytes, and that the caller must drop, also after an error.
func (r *request) receive(b *body) (fileio.Upload, error) {
	u := r.files.Upload(string(r.folder().in(r.key)))
	var err error
	if r.reserved == 0 { // a copy has reserved for both its ends
		if err = r.reserve(min(2*b.bound(), writeMemory)); err != nil {
			return u, err
		}
	}
	buf := buffer.Get(int(max(min(b.bound(), copyBytes), 1)))
	defer buffer.Put(buf)
	for err == nil {
		var n int
		if n, err = b.Read(*buf); n > 0 && (err == nil || errors.Is(err, io.EOF)) {
			if err := u.Append(r.ctx, (*buf)[:n]); err != nil {
				return u, err
			}
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return u, err
}

// staleTries is how often a request starts again because its object was replaced just as it was opened.
const staleTries = 8

func (r *request) whileStale(try func() error) (err error) {
	for range staleTries {
		if err = try(); !errors.Is(err, fserr.ErrStale) || r.cutShort {
			break
		}
		r.release()
	}
	return err
}

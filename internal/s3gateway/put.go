package s3gateway

import (
	"errors"
	"io"
	"net/http"
	"strings"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fileio"
	"github.com/flatdfs/flatdfs/internal/xattr"
)

// smallBody is up to how large one is read before the gateway knows whether its bucket exists.
const smallBody = 1 << 20

func (r *request) putObject() error {
	if r.header["X-Amz-Copy-Source"] != nil {
		return r.whileStale(r.copyObject)
	}
	m, err := metadataIn(r.header)
	if err != nil {
		return err
	}
	b, err := r.openObjectBody(noAlgorithm)
	if err != nil {
		return err
	}
	d, err := r.write(b, m)
	if err != nil {
		return err
	}
	r.setETag(d.etag())
	r.setChecksum(d)
	return r.reply(http.StatusOK)
}

func (r *request) openObjectBody(must algorithm) (*body, error) {
	if r.header["Content-Length"] == nil && len(r.raw.TransferEncoding) == 0 {
		return nil, errNoLength
	}
	return r.openBody(maxPutBytes, must)
}

// write makes a body the request's object.
func (r *request) write(b *body, m metadata) (d digest, err error) {
	options, err := r.checkWrite()
	if err == nil && b.bound() > smallBody {
		err = r.needBucket()
	}
	if err == nil {
		options.Xattrs, err = m.xattrs()
	}
	if err != nil {
		return d, err
	}
	if strings.HasSuffix(r.key, "/") {
		if n, err := io.Copy(io.Discard, io.LimitReader(b, 1)); err != nil {
			return d, err
		} else if n > 0 {
			return d, errDirectoryBody
		}
		options.Digest = b.digest().encode()
		return b.digest(), r.writeDirectory(options)
	}
	u, err := r.receive(b)
	defer u.Drop()
	if err == nil {
		d = b.digest()
		options.Digest = d.encode()
		err = r.commit(u, options)
	}
	return d, err
}

var errDirectoryBody = badArgument("A key that ends in a slash is a directory, and so can have no bytes.")

// writeDirectory makes one that stays when it is empty.
func (r *request) writeDirectory(options fileio.Options) error {
	if options.IfAbsent || options.IfVersion != 0 {
		return notOffered("conditional writes of a key that ends in a slash")
	}
	old, err := r.lookUp(r.ctx, r.folder(), r.key)
	if err == nil {
		err = keepOthers(options.Xattrs, xattr.Set(old.Xattrs))
	}
	if err != nil && !isAbsent(err) {
		return err
	}
	err = r.mkdir(r.ctx, r.folder(), r.key, options.Attrs())
	if errors.Is(err, syscall.ENOENT) {
		return errNoBucket
	}
	return err
}

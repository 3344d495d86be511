package s3gateway

import (
	"cmp"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/flatdfs/flatdfs/internal/fileio"
	"github.com/flatdfs/flatdfs/internal/fserr"
)

// source finds the object to copy, if the caller may read it and its conditions hold.
func (r *request) source() (o object, isTarget bool, err error) {
	path, version, _ := strings.Cut(r.header.Get("X-Amz-Copy-Source"), "?versionId=")
	path, err = url.PathUnescape(path)
	bucket, key, _ := strings.Cut(strings.TrimPrefix(path, "/"), "/")
	switch {
	case err != nil || key == "" || version != "" && version != "null":
		return o, false, badArgument("X-Amz-Copy-Source must be a bucket, a slash and a key, without a version.")
	case !r.may(reading, bucket, key):
		return o, false, errDenied
	case !isBucketName(bucket):
		return o, false, errNoBucket
	}
	if err = checkKey(key); err == nil {
		o, err = r.find(bucket, key)
	}
	if err != nil {
		return o, false, err
	}
	unchanged, err := r.checkRead("X-Amz-Copy-Source-", &o)
	if unchanged {
		err = errCondition
	}
	return o, bucket == r.bucket && key == r.key, err
}

// metadataOfCopy also reports whether the request has replaced any.
func (r *request) metadataOfCopy(from *object) (m metadata, replaced bool, err error) {
	given, err := metadataIn(r.header)
	m = from.metadata()
	for name, field := range map[string][2]*string{
		"Metadata": {&m.headers, &given.headers}, "Tagging": {&m.tags, &given.tags},
	} {
		switch strings.ToUpper(r.header.Get("X-Amz-" + name + "-Directive")) {
		case "REPLACE":
			*field[0], replaced = *field[1], true
		case "COPY", "":
		default:
			err = badArgument("A directive must be COPY or REPLACE.")
		}
	}
	return m, replaced, err
}

// receiveCopy is receive for some of an object's bytes.
func (r *request) receiveCopy(from object, s span, a algorithm) (u fileio.Upload, d digest, err error) {
	bytes := io.Reader(strings.NewReader(""))
	if s.length > 0 {
		if err := r.reserve(min(3*s.length, readMemory+writeMemory)); err != nil { // at once, or copies could deadlock
			return r.files.Upload(""), d, err
		}
		f, err := r.files.OpenRange(r.ctx, from.Entry, s.start, s.length)
		if err != nil {
			return r.files.Upload(""), d, err
		}
		defer f.Abort()
		bytes = f
	}
	b := newBody(bytes, s.length, s.length, a)
	u, err = r.receive(b)
	return u, b.digest(), err
}

type copyResult struct {
	ETag         string
	LastModified isoTime
	Checksum     []element
	ChecksumType string `xml:",omitempty"`
}

func (r *request) copyObject() error {
	from, isTarget, err := r.source()
	if err != nil {
		return err
	}
	m, replaced, err := r.metadataOfCopy(&from)
	a, badAlgorithm := algorithmNamed(r.header.Get(checksumPrefix + "Algorithm"))
	options, refused := r.checkWrite()
	if err = cmp.Or(err, badAlgorithm, refused); err != nil {
		return err
	}
	if isTarget && !replaced && a == noAlgorithm && r.header["X-Amz-Storage-Class"] == nil {
		return badRequest("A copy onto itself must change something; give X-Amz-Metadata-Directive: REPLACE.")
	}
	// A small file has to be read anyway, and so can get a true MD5.
	reads := a != noAlgorithm && (from.digest == nil || from.digest.checksum.algorithm != a) ||
		from.digest == nil && from.Size < smallBody
	parts := from.xattr(partsXattr)
	if reads || from.digest == nil {
		parts = ""
	}
	if options.Xattrs, err = m.xattrs(partsXattr, parts); err == nil && isTarget {
		err = keepOthers(options.Xattrs, from.xattrs)
	}
	if err != nil {
		return err
	}
	// Onto itself it stays the same file, and must not undo a write that has come in between.
	unguarded := isTarget && options.IfVersion == 0
	if options.Unlink = !isTarget; unguarded && !from.Mode.IsDir() {
		options.IfVersion = from.Version
	}
	var d digest
	err = r.keepAlive(func() (err error) {
		d, err = r.writeCopy(from, reads, a, options)
		return err
	})
	if unguarded && errors.Is(err, errCondition) || errors.Is(err, fserr.ErrConflict) {
		return fserr.ErrStale
	} else if err != nil {
		return err
	}
	return r.replyXML(http.StatusOK, "CopyObjectResult",
		copyResult{d.etag(), isoTime(time.Now()), d.checksumElements(), d.checksumType()})
}

// writeCopy returns the copy's digest. Unless it reads the bytes, it shares the blocks.
func (r *request) writeCopy(from object, reads bool, a algorithm, options fileio.Options) (d digest, err error) {
	if strings.HasSuffix(r.key, "/") {
		if options.Digest = emptyDigest.encode(); from.Size > 0 {
			return d, errDirectoryBody
		}
		return emptyDigest, r.writeDirectory(options)
	}
	u := r.files.Upload(string(r.folder().in(r.key)))
	if d = *cmp.Or(from.digest, new(digestOfVersion(from.FileVersion))); reads {
		u, d, err = r.receiveCopy(from, span{length: from.Size}, a)
	} else if err = r.reserve(min(3*from.Size, readMemory+writeMemory)); err == nil {
		err = u.AppendFile(r.ctx, from.Entry, true)
	}
	defer u.Drop()
	if options.Digest = d.encode(); err == nil {
		err = r.commit(u, options)
	}
	return d, err
}

// copyPart has to read the bytes, for their MD5.
func (r *request) copyPart(up *upload, number int) error {
	from, _, err := r.source()
	if err != nil {
		return err
	}
	s := span{length: from.Size}
	if header := r.header.Get("X-Amz-Copy-Source-Range"); header != "" {
		text, isBytes := strings.CutPrefix(header, "bytes=")
		firstText, lastText, _ := strings.Cut(text, "-")
		first, badFirst := strconv.ParseUint(firstText, 10, 63)
		last, badLast := strconv.ParseUint(lastText, 10, 63)
		if !isBytes || badFirst != nil || badLast != nil || last < first {
			return badArgument("X-Amz-Copy-Source-Range must have the form bytes=FIRST-LAST.")
		} else if int64(last) >= from.Size {
			return bad("InvalidRange", "The range is past the end of the source, which has %d bytes.", from.Size)
		}
		s = span{int64(first), int64(last-first) + 1}
	}
	if s.length > maxPutBytes {
		return errTooLarge
	}
	var d digest
	err = r.keepAlive(func() (err error) {
		var u fileio.Upload
		u, d, err = r.receiveCopy(from, s, up.algorithm)
		defer u.Drop()
		if err != nil {
			return err
		}
		return r.commitPart(u, up, number, d)
	})
	if err != nil {
		return err
	}
	return r.replyXML(http.StatusOK, "CopyPartResult",
		copyResult{d.etag(), isoTime(time.Now()), d.checksumElements(), ""})
}

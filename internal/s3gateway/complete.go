package s3gateway

import (
	"cmp"
	"context"
	"crypto/md5"
	"encoding/hex"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/flatdfs/flatdfs/internal/fserr"
)

// namedPart is one that a client wants in its object.
type namedPart struct {
	PartNumber int
	ETag       string
	Checksums  []element `xml:",any"`
}

var errPart = bad("InvalidPart", "A part is missing, or has another ETag or checksum; upload it again.")

func (n namedPart) is(p part) bool {
	for _, sum := range n.Checksums {
		if name, ok := strings.CutPrefix(sum.XMLName.Local, "Checksum"); ok && sum.Value != "" &&
			(name != p.checksum.algorithm.String() || sum.Value != p.checksum.String()) {
			return false
		}
	}
	return strings.Trim(n.ETag, `"`) == strings.Trim(p.file.etag(), `"`)
}

// md5OfNamed returns the MD5 that an object of those parts has.
func md5OfNamed(named []namedPart) [md5.Size]byte {
	var md5s []byte
	for _, n := range named {
		md5s, _ = hex.AppendDecode(md5s, []byte(strings.Trim(n.ETag, `"`))) // a bad one matches nothing
	}
	return md5.Sum(md5s)
}

// choose returns the stored parts that are named.
func choose(named []namedPart, stored []part) (chosen []part, _ error) {
	for i, n := range named[1:] {
		if n.PartNumber <= named[i].PartNumber {
			return nil, bad("InvalidPartOrder", "The parts must be in the order of their numbers.")
		}
	}
	for _, n := range named {
		at, found := slices.BinarySearchFunc(stored, n.PartNumber, func(p part, n int) int { return p.number - n })
		if !found || !n.is(stored[at]) {
			return nil, errPart
		}
		chosen = append(chosen, stored[at])
	}
	if slices.ContainsFunc(chosen[:len(chosen)-1], func(p part) bool { return p.size < minPartBytes }) {
		return nil, bad("EntityTooSmall", "Each part but the last must have at least 5 MiB.")
	}
	return chosen, nil
}

// digestOfParts needs parts that all have checksums of the algorithm.
func digestOfParts(parts []part, a algorithm, isComposite bool) digest {
	d := digest{parts: len(parts), composite: isComposite}
	var md5s, sums []byte
	for _, p := range parts {
		md5s, sums = append(md5s, p.file.digest.md5[:]...), append(sums, p.checksum.sum...)
		if a != noAlgorithm && !isComposite {
			d.checksum = d.checksum.then(p.checksum, p.size)
		}
	}
	if d.md5 = md5.Sum(md5s); isComposite {
		h := algorithms[a].new()
		h.Write(sums)
		d.checksum = checksum{a, string(h.Sum(nil))}
	}
	return d
}

// checkWhole returns the object's digest, if that and its size are what the request's headers say.
func checkWhole(header http.Header, up *upload, parts []part) (d digest, _ error) {
	a, want, err := checksumIn(header)
	var size int64
	for _, p := range parts {
		if size += p.size; cmp.Or(up.algorithm, a, p.checksum.algorithm) != p.checksum.algorithm {
			err = cmp.Or[error](err, badRequest("The parts do not have checksums of that algorithm."))
		}
	}
	kind, wantSize := header.Get(checksumPrefix+"Type"), header.Get("X-Amz-Mp-Object-Size")
	if err != nil {
		return d, err
	}
	isComposite := up.composite || up.algorithm == noAlgorithm && a != noAlgorithm &&
		(algorithms[a].polynomial == 0 || strings.Contains(want, "-"))
	d = digestOfParts(parts, cmp.Or(up.algorithm, a), isComposite)
	switch {
	case wantSize != "" && wantSize != strconv.FormatInt(size, 10):
		return d, badRequest("The parts have %d bytes, and not what X-Amz-Mp-Object-Size says.", size)
	case kind != "" && !strings.EqualFold(kind, d.checksumType()):
		return d, badRequest("The upload was begun with another type of checksum.")
	case a != noAlgorithm && (a != d.checksum.algorithm || want != d.checksumText() && want != d.checksum.String()):
		return d, errWrongChecksum(a)
	}
	return d, nil
}

func (r *request) completeUpload() error {
	// The checksums among these are those of the object, and not of this body.
	whole := r.header.Clone()
	for name := range whole {
		if strings.HasPrefix(name, checksumPrefix) || name == "X-Amz-Sdk-Checksum-Algorithm" {
			delete(r.header, name)
		}
	}
	var asked struct{ Part []namedPart }
	err := r.readXML(&asked)
	up, absent := r.upload()
	var d digest
	switch err = cmp.Or(absent, err); {
	case errors.Is(absent, errNoUpload):
	case err == nil && len(asked.Part) == 0:
		err = errXML
	case err == nil:
		err = r.keepAlive(func() (err error) {
			d, err = r.join(up, asked.Part, whole)
			return err
		})
	}
	if err != nil { // the client may be repeating a request that has succeeded
		o, _ := r.stat(r.ctx, r.folder(), r.key)
		id := o.parts().uploadID
		if id == "" || id != r.query.Get("uploadId") || o.digest.md5 != md5OfNamed(asked.Part) {
			return err
		}
		d = *o.digest
	}
	// If this fails, the upload is collected in time.
	_ = r.removeUpload(context.WithoutCancel(r.ctx), r.bucket, r.query.Get("uploadId"))
	return r.replyXML(http.StatusOK, "CompleteMultipartUploadResult", struct {
		Location, Bucket, Key, ETag string
		Checksum                    []element
		ChecksumType                string `xml:",omitempty"`
	}{r.location(), r.bucket, r.key, d.etag(), d.checksumElements(), d.checksumType()})
}

func (r *request) join(up *upload, named []namedPart, whole http.Header) (d digest, _ error) {
	r.release()
	if err := r.reserve(partsMemory + readMemory + writeMemory); err != nil {
		return d, err
	}
	parts, err := r.storedParts(up)
	if err == nil {
		parts, err = choose(named, parts)
	}
	if err == nil {
		d, err = checkWhole(whole, up, parts)
	}
	options, refused := r.checkWrite()
	if err = cmp.Or(err, refused); err != nil {
		return d, err
	}
	options.Digest = d.encode()
	options.Xattrs, err = up.xattrs(partsXattr, partList{up.id, parts}.encode(d.checksum.algorithm))
	u := r.files.Upload(string(r.folder().in(r.key)))
	defer u.Drop()
	for i, p := range parts {
		if err == nil {
			err = u.AppendFile(r.ctx, p.file.Entry, i == len(parts)-1)
		}
	}
	if err == nil {
		err = r.commit(u, options)
	}
	if errors.Is(err, fserr.ErrStale) || errors.Is(err, fserr.ErrConflict) ||
		errors.Is(err, errNoKey) && options.IfVersion == 0 {
		err = errPart // it has been replaced meanwhile
	}
	return d, err
}

// location returns the URL of the request's object.
func (r *request) location() string {
	scheme, path := "http://", "/"+r.key
	if r.raw.TLS != nil {
		scheme = "https://"
	}
	if !r.byHost {
		path = "/" + r.bucket + path
	}
	return scheme + r.raw.Host + escapePath(path)
}

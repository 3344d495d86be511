package s3gateway

import (
	"bytes"
	"cmp"
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"hash"
	"io"
	"net/http"
	"strconv"
	"strings"
)

// body is a request's bytes without their framing. It returns io.EOF only if they are all that the request says.
type body struct {
	from io.Reader
	// length is -1 if it is not known. It may be up to limit.
	length, limit, read int64
	// trailers is not nil if the checksum comes after the bytes. It is filled by then.
	trailers http.Header

	md5, sha256, sum    hash.Hash
	wantMD5, wantSHA256 []byte
	// checksum has no sum if the request names none. After io.EOF it has.
	checksum checksum
}

func newBody(from io.Reader, length, limit int64, a algorithm) *body {
	b := &body{from: from, length: length, limit: limit, md5: md5.New(), checksum: checksum{algorithm: a}}
	if a != noAlgorithm {
		b.sum = algorithms[a].new()
	}
	return b
}

// openBody refuses what it can before the client has sent any byte. The checksum must be of
// one algorithm, unless that is noAlgorithm.
func (r *request) openBody(limit int64, must algorithm) (*body, error) {
	from, length, trailers, payload := io.Reader(r), r.raw.ContentLength, http.Header(nil), ""
	switch kind := r.header.Get("X-Amz-Content-Sha256"); kind {
	case "STREAMING-" + v4Algorithm + "-PAYLOAD", "STREAMING-" + v4Algorithm + "-PAYLOAD-TRAILER":
		if r.seed == nil {
			return nil, badRequest("Signed chunks need a signature of version 4.")
		}
		from = newChunks(r, r.seed)
	case "STREAMING-UNSIGNED-PAYLOAD-TRAILER":
		from = newChunks(r, nil)
	case unsignedPayload:
	default:
		payload = kind
	}
	if c, ok := from.(*chunks); ok {
		decoded, err := strconv.ParseUint(r.header.Get("X-Amz-Decoded-Content-Length"), 10, 63)
		if length, trailers = int64(decoded), c.trailers; err != nil {
			return nil, errNoLength
		}
	} else if decoded := r.header.Get("X-Amz-Decoded-Content-Length"); decoded != "" &&
		decoded != strconv.FormatInt(length, 10) { // the framing would be stored
		return nil, badRequest("A body in aws-chunked needs a kind of streaming in X-Amz-Content-Sha256.")
	}
	if length > limit {
		return nil, errTooLarge
	}
	want, inTrailer, err := r.wantedChecksum(must)
	if err != nil {
		return nil, err
	}
	b := newBody(from, length, limit, want.algorithm)
	if b.checksum = want; inTrailer {
		if b.trailers = trailers; trailers == nil {
			return nil, badRequest("A trailer needs a body in aws-chunked.")
		}
	}
	if payload != "" {
		b.sha256 = sha256.New()
		if b.wantSHA256, err = hex.DecodeString(payload); err != nil || len(b.wantSHA256) != sha256.Size {
			return nil, badArgument("X-Amz-Content-Sha256 must be a SHA-256, UNSIGNED-PAYLOAD or a kind of streaming.")
		}
	}
	return b, b.expectMD5(r.header)
}

func (b *body) expectMD5(header http.Header) (err error) {
	if text := header["Content-Md5"]; text != nil {
		if b.wantMD5, err = base64.StdEncoding.DecodeString(text[0]); err != nil || len(b.wantMD5) != md5.Size {
			return bad("InvalidDigest", "Content-MD5 must be an MD5 in base64.")
		}
	}
	return nil
}

func (r *request) wantedChecksum(must algorithm) (want checksum, inTrailer bool, err error) {
	a, text, err := checksumIn(r.header)
	if err == nil && a != noAlgorithm {
		want, err = parseChecksum(a, text)
	} else if trailer := r.header.Get("X-Amz-Trailer"); err == nil && trailer != "" {
		want.algorithm, err = algorithmNamed(strings.TrimPrefix(http.CanonicalHeaderKey(trailer), checksumPrefix))
		inTrailer = true
	} else if err == nil {
		want.algorithm, err = algorithmNamed(r.header.Get("X-Amz-Sdk-Checksum-Algorithm"))
	}
	if want.algorithm = cmp.Or(want.algorithm, must); err == nil && cmp.Or(must, want.algorithm) != want.algorithm {
		err = badRequest("The upload has checksums of %s, and this part one of %s.", must, want.algorithm)
	}
	return want, inTrailer, err
}

// bound returns the most that it can have.
func (b *body) bound() int64 {
	if b.length < 0 {
		return b.limit
	}
	return b.length
}

func (b *body) Read(p []byte) (int, error) {
	n, err := b.from.Read(p)
	for _, h := range [...]hash.Hash{b.md5, b.sha256, b.sum} {
		if h != nil {
			h.Write(p[:n])
		}
	}
	switch b.read += int64(n); {
	case b.read > b.limit:
		return n, errTooLarge
	case b.read > b.bound():
		return n, errIncomplete
	case errors.Is(err, io.EOF):
		return n, cmp.Or(b.check(), io.EOF)
	}
	return n, err
}

func (b *body) check() (err error) {
	switch {
	case b.read < b.length:
		return errIncomplete
	case b.sha256 != nil && !bytes.Equal(b.sha256.Sum(nil), b.wantSHA256):
		return bad("XAmzContentSHA256Mismatch", "X-Amz-Content-Sha256 is not that of what has arrived.")
	case b.wantMD5 != nil && !bytes.Equal(b.md5.Sum(nil), b.wantMD5):
		return bad("BadDigest", "Content-MD5 is not that of what has arrived.")
	case b.sum == nil:
		return nil
	}
	a, got := b.checksum.algorithm, string(b.sum.Sum(nil))
	if b.trailers != nil {
		if b.checksum, err = parseChecksum(a, b.trailers.Get(a.header())); err != nil {
			return err
		}
	}
	if b.checksum.sum = cmp.Or(b.checksum.sum, got); b.checksum.sum != got {
		return errWrongChecksum(a)
	}
	return nil
}

func (b *body) digest() digest {
	return digest{md5: [md5.Size]byte(b.md5.Sum(nil)), checksum: b.checksum}
}

package s3gateway

import (
	"cmp"
	"fmt"
	"net/http"
	"strconv"
	"strings"
)

// span is some bytes of an object.
type span struct{ start, length int64 }

// parseRange returns nil for a header that S3 ignores: one that is malformed, or has several ranges.
func parseRange(header string, size int64) (*span, error) {
	text, isBytes := strings.CutPrefix(header, "bytes=")
	from, to, hasDash := strings.Cut(text, "-")
	first, badFirst := strconv.ParseUint(from, 10, 63)
	last, badLast := strconv.ParseUint(to, 10, 63)
	switch {
	case !isBytes || !hasDash:
		return nil, nil
	case from == "" && badLast == nil:
		first, last = uint64(max(size-int64(last), 0)), uint64(size)
	case badFirst == nil && to == "":
		last = uint64(size)
	case badFirst != nil || badLast != nil || last < first:
		return nil, nil
	}
	if int64(first) >= size {
		return nil, errRange
	}
	return &span{int64(first), min(int64(last), size-1) - int64(first) + 1}, nil
}

// wanted returns the part of an object that the request is for, or nil for all, and the digest of just that.
func (r *request) wanted(o *object) (*span, *digest, error) {
	header := r.header.Get("Range")
	if !r.query.Has("partNumber") {
		if only := r.header.Get("If-Range"); header == "" ||
			only != "" && only != o.etag() && only != o.modified().UTC().Format(http.TimeFormat) {
			return nil, o.digest, nil
		}
		s, err := parseRange(header, o.Size)
		if err != nil {
			r.set("Content-Range", fmt.Sprint("bytes */", o.Size))
		}
		return s, nil, err
	}
	number, err := r.partNumber()
	parts := o.parts().list
	switch {
	case err != nil:
		return nil, nil, err
	case header != "":
		return nil, nil, badRequest("A request may have a range or a part's number, but not both.")
	case number > max(len(parts), 1):
		return nil, nil, bad("InvalidPart", "The object has fewer parts.")
	case len(parts) == 0 || o.Size == 0:
		return nil, o.digest, nil
	}
	s := &span{length: parts[number-1].size}
	for _, before := range parts[:number-1] {
		s.start += before.size
	}
	r.set("X-Amz-Mp-Parts-Count", strconv.Itoa(len(parts)))
	return s, &digest{checksum: parts[number-1].checksum}, nil
}

func (r *request) getObject() error { return r.whileStale(r.tryGet) }

func (r *request) tryGet() error {
	o, err := r.find(r.bucket, r.key)
	if err != nil {
		return err
	}
	unchanged, err := r.checkRead("", &o)
	if err != nil {
		return err
	}
	if unchanged {
		r.describe(&o)
		return r.reply(http.StatusNotModified)
	}
	for _, name := range contentHeaders {
		if r.access == nil && r.query.Has("response-"+name) {
			return badRequest("Only a signed request may set the headers of its response.")
		}
	}
	part, d, err := r.wanted(&o)
	if err != nil {
		return err
	}
	s := cmp.Or(part, &span{length: o.Size})
	begin := func() {
		status := http.StatusOK
		if r.describe(&o); part != nil {
			status = http.StatusPartialContent
			r.set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", s.start, s.start+s.length-1, o.Size))
		}
		if d != nil && strings.EqualFold(r.header.Get(checksumPrefix+"Mode"), "ENABLED") {
			r.setChecksum(*d)
			r.set(checksumPrefix+"Type", o.digest.checksumType())
		}
		r.set("Content-Length", strconv.FormatInt(s.length, 10))
		_ = r.reply(status)
	}
	if r.raw.Method == http.MethodHead || s.length == 0 {
		begin()
		return nil
	}
	return r.send(o, *s, begin)
}

func (r *request) describe(o *object) {
	r.setETag(o.etag())
	r.set("Last-Modified", o.modified().UTC().Format(http.TimeFormat))
	r.set("Accept-Ranges", "bytes")
	r.set("Content-Type", "binary/octet-stream")
	if o.xattrs != "" {
		m := o.metadata()
		if r.setHeaders(m); m.tags != "" {
			r.set("X-Amz-Tagging-Count", strconv.Itoa(strings.Count(m.tags, "&")+1))
		}
	}
	if len(r.query) > 0 {
		for _, name := range contentHeaders {
			r.set(name, r.query.Get("response-"+name))
		}
	}
}

// send begins the response only once it has the first bytes, so that most failures can still be told.
func (r *request) send(o object, s span, begin func()) error {
	if err := r.reserve(min(s.length, readMemory)); err != nil {
		return err
	}
	if s.length == o.Size && int64(o.First.Length) == o.Size {
		data, _, err := r.files.ReadAll(r.ctx, o.Entry)
		if err == nil {
			begin()
			_, _ = r.Write(data) // the client has gone
		}
		return err
	}
	f, err := r.files.OpenRange(r.ctx, o.Entry, s.start, s.length)
	if err != nil {
		return err
	}
	defer f.Abort()
	for left := s.length; left > 0; {
		next, err := f.Next()
		if err != nil {
			return err
		}
		if !r.cutShort {
			begin()
		}
		r.cutShort, left = true, left-int64(len(next))
		if _, err := r.Write(next); err != nil {
			return nil // as above
		}
	}
	r.cutShort = false
	return nil
}

func (r *request) getAttributes() error {
	o, err := r.find(r.bucket, r.key)
	if err != nil {
		return err
	}
	type checksums struct {
		Sum          []element
		ChecksumType string
	}
	var reply struct {
		ETag         string `xml:",omitempty"`
		Checksum     *checksums
		ObjectParts  *partsPage
		StorageClass string `xml:",omitempty"`
		ObjectSize   *int64
	}
	for name := range strings.SplitSeq(strings.Join(r.header.Values("X-Amz-Object-Attributes"), ","), ",") {
		switch strings.TrimSpace(name) {
		case "ETag":
			reply.ETag = strings.Trim(o.etag(), `"`)
		case "Checksum":
			if o.digest != nil && o.digest.checksumType() != "" {
				reply.Checksum = &checksums{o.digest.checksumElements(), o.digest.checksumType()}
			}
		case "ObjectParts":
			if parts := o.parts().list; len(parts) > 0 {
				reply.ObjectParts, err = pageOfParts(parts,
					r.header.Get("X-Amz-Part-Number-Marker"), r.header.Get("X-Amz-Max-Parts"))
				if err != nil {
					return err
				}
				reply.ObjectParts.PartsCount = len(parts)
			}
		case "StorageClass":
			reply.StorageClass = standard
		case "ObjectSize":
			reply.ObjectSize = &o.Size
		default:
			return badArgument("The attributes are ETag, Checksum, ObjectParts, StorageClass and ObjectSize.")
		}
	}
	r.set("Last-Modified", o.modified().UTC().Format(http.TimeFormat))
	return r.replyXML(http.StatusOK, "GetObjectAttributesResponse", reply)
}

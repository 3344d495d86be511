package s3gateway

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/flatdfs/flatdfs/internal/xattr"
)

// The first two extended attributes are in the form of a URL's query. Equal sets of them are stored only once.
const (
	headersXattr = "user.s3.headers"
	tagsXattr    = "user.s3.tags"
	// partsXattr has the ID of an object's upload, and its parts. It counts only while the object has its digest.
	partsXattr = "trusted.s3.parts"
	corsXattr  = "trusted.s3.cors"
)

const (
	userPrefix       = "x-amz-meta-"
	maxMetadataBytes = 8 << 10
)

var contentHeaders = []string{
	"cache-control", "content-disposition", "content-encoding", "content-language", "content-type", "expires",
}

func isStoredHeader(name string) bool {
	return strings.HasPrefix(name, userPrefix) || slices.Contains(contentHeaders, name)
}

// metadata is what S3 keeps beside an object's bytes, as in the extended attributes.
type metadata struct{ headers, tags string }

// aboutBytes are where rclone, s3fs, s3cmd and mc note a file's time or hash. They trust those over the object's own.
var aboutBytes = []string{"mtime", "md5chksum", "s3cmd-attrs", "mc-attrs"}

// metadata leaves out aboutBytes once the bytes have been changed another way, or a sync would miss that change.
func (o *object) metadata() metadata {
	m := metadata{o.xattr(headersXattr), o.xattr(tagsXattr)}
	if o.digest == nil && o.Mode.IsRegular() && m.headers != "" {
		stored, _ := url.ParseQuery(m.headers)
		for _, name := range aboutBytes {
			stored.Del(userPrefix + name)
		}
		m.headers = stored.Encode()
	}
	return m
}

func metadataIn(header http.Header) (m metadata, err error) {
	stored, size := url.Values{}, 0
	for name, values := range header {
		if name = strings.ToLower(name); !isStoredHeader(name) {
			continue
		}
		value := strings.Join(values, ",")
		if name == "content-encoding" && strings.Contains(value, "aws-chunked") { // that is only the framing
			isFraming := func(coding string) bool { return strings.TrimSpace(coding) == "aws-chunked" }
			value = strings.TrimSpace(strings.Join(slices.DeleteFunc(strings.Split(value, ","), isFraming), ","))
		}
		if size += len(name) + len(value); value != "" || strings.HasPrefix(name, userPrefix) {
			stored.Set(name, value)
		}
	}
	if size > maxMetadataBytes {
		return m, bad("MetadataTooLarge", "An object's headers may have %d bytes together.", maxMetadataBytes)
	}
	m.headers = stored.Encode()
	m.tags, err = tagsIn(header.Get("X-Amz-Tagging"))
	return m, err
}

// xattrs takes further ones, as names and values in turn.
func (m metadata) xattrs(more ...string) (*xattr.Set, error) {
	attrs := map[string][]byte{}
	for pair := range slices.Chunk(append(more, headersXattr, m.headers, tagsXattr, m.tags), 2) {
		if pair[1] != "" {
			attrs[pair[0]] = []byte(pair[1])
		}
	}
	set, err := xattr.New(attrs)
	return &set, err
}

// keepOthers adds to a file's new attributes those of its old ones that are not the gateway's.
func keepOthers(set *xattr.Set, old xattr.Set) (err error) {
	for name, value := range old.All() {
		if err == nil && name != headersXattr && name != tagsXattr && name != partsXattr {
			*set, err = set.With(name, &value)
		}
	}
	return err
}

// setHeaders checks them again, since any program can set an extended attribute.
func (r *request) setHeaders(m metadata) {
	stored, _ := url.ParseQuery(m.headers)
	for name, values := range stored {
		if strings.HasPrefix(name, userPrefix) {
			r.w.Header()[name] = values // in small letters, as S3 has them
		} else if isStoredHeader(name) {
			r.set(name, values[0])
		}
	}
}

package s3gateway

import (
	"cmp"
	"context"
	"encoding/base64"
	"net/http"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	maxListed = 1000
	standard  = "STANDARD"
	// listMemory is for the entries of a page, and its XML.
	listMemory = 2 << 20
)

// listing is one page of keys, with those that share a prefix up to the delimiter rolled into one.
type listing struct {
	prefix, delimiter, after string
	limit                    int
	encode                   func(string) string

	count     int
	last      string
	truncated bool
	prefixes  []commonPrefix
}

type commonPrefix struct{ Prefix string }

// newListing also checks the caller's right to it, and reserves its memory.
func (r *request) newListing(limitName string, n need, memory int64) (*listing, error) {
	l := &listing{prefix: r.query.Get("prefix"), delimiter: r.query.Get("delimiter")}
	if !r.may(n, r.bucket, l.prefix) {
		return nil, errDenied
	}
	switch r.query.Get("encoding-type") {
	case "":
		l.encode = func(key string) string { return key }
	case "url":
		l.encode = escapePath
	default:
		return nil, badArgument("The only encoding-type is url.")
	}
	limit, err := r.number(limitName, maxListed)
	l.limit = min(limit, maxListed)
	return l, cmp.Or(err, r.reserve(memory))
}

func isNotXML(r rune) bool {
	return r < ' ' && r != '\t' && r != '\n' && r != '\r' || r == 0xfffe || r == 0xffff
}

// take counts a key or a prefix, or fails with errEnough.
func (l *listing) take(key string) error {
	if l.count == l.limit {
		l.truncated = l.limit > 0
		return errEnough
	}
	if text := l.encode(key); !utf8.ValidString(text) || strings.ContainsFunc(text, isNotXML) {
		return badArgument("A key has a character that XML cannot hold; list with encoding-type=url.")
	}
	l.count, l.last = l.count+1, key
	return nil
}

// rollUp returns the common prefix of a key, if it has one, and adds that unless it has been given already.
func (l *listing) rollUp(key string) (common string, _ error) {
	i := strings.Index(key[len(l.prefix):], l.delimiter)
	if l.delimiter == "" || i < 0 {
		return "", nil
	}
	if common = key[:len(l.prefix)+i+len(l.delimiter)]; common <= l.after || common == l.last {
		return common, nil
	}
	if err := l.take(common); err != nil {
		return common, err
	}
	l.prefixes = append(l.prefixes, commonPrefix{l.encode(common)})
	return common, nil
}

type listedObject struct {
	Key               string
	VersionID         string `xml:"VersionId,omitempty"`
	IsLatest          bool   `xml:",omitempty"`
	LastModified      isoTime
	ETag              string
	Size              int64
	StorageClass      string
	ChecksumAlgorithm string `xml:",omitempty"`
	ChecksumType      string `xml:",omitempty"`
	Owner             *owner
}

// pastPrefix sorts after the rest of any key.
var pastPrefix = strings.Repeat("\xff", wire.MaxNameLength)

func (r *request) listKeys(l *listing, like listedObject) (objects []listedObject, err error) {
	ctx, cancel := context.WithCancel(r.ctx)
	defer cancel()
	w, again := &walk{Gateway: r.Gateway, ctx: ctx, folder: r.folder(), prefix: l.prefix, after: l.after}, true
	w.skips = func(key string) (bool, error) {
		common, err := l.rollUp(key)
		if err == nil && common != "" && common != key {
			w.after, again, err = common+pastPrefix, true, errEnough
		}
		return common != "", err
	}
	w.visit = func(key string, e *wire.Entry) error {
		// Any number of keys may share the prefix, so the walk starts again behind them.
		if common, err := l.rollUp(key); err != nil {
			return err
		} else if common != "" {
			w.after, again = max(key, common+pastPrefix), true
			return errEnough
		}
		if err := l.take(key); err != nil {
			return err
		}
		o, listed := newObject(e), like
		listed.Key, listed.ETag, listed.Size = l.encode(key), o.etag(), o.Size
		if listed.LastModified = isoTime(time.Unix(0, e.MtimeNanos)); o.digest != nil {
			listed.ChecksumAlgorithm = o.digest.checksum.algorithm.String()
			listed.ChecksumType = o.digest.checksumType()
		}
		objects = append(objects, listed)
		return nil
	}
	for again && err == nil {
		again = false
		err = w.run()
	}
	if isAbsent(err) || err == nil && l.count == 0 {
		err = r.needBucket()
	}
	return objects, err
}

// listReply has the fields of all three kinds of listing.
type listReply struct {
	Name, Prefix            string
	Delimiter, EncodingType string `xml:",omitempty"`
	MaxKeys                 int
	IsTruncated             bool
	KeyCount                *int

	Marker, KeyMarker, ContinuationToken, StartAfter *string
	VersionIDMarker                                  *string `xml:"VersionIdMarker"`
	NextMarker, NextKeyMarker, NextContinuationToken string  `xml:",omitempty"`
	NextVersionIDMarker                              string  `xml:"NextVersionIdMarker,omitempty"`

	Contents, Version []listedObject
	CommonPrefixes    []commonPrefix
}

func (r *request) listObjects() error {
	l, err := r.newListing("max-keys", reading, listMemory)
	if err != nil {
		return err
	}
	reply := listReply{
		Name: r.bucket, Prefix: l.encode(l.prefix), Delimiter: l.encode(l.delimiter),
		EncodingType: r.query.Get("encoding-type"), MaxKeys: l.limit,
	}
	name, like := "ListBucketResult", listedObject{StorageClass: standard, Owner: &theOwner}
	list, next := &reply.Contents, func() { reply.NextMarker = l.encode(l.last) }
	switch {
	case r.query.Has("versions"):
		l.after, like.VersionID, like.IsLatest = r.query.Get("key-marker"), "null", true
		name, list = "ListVersionsResult", &reply.Version
		reply.KeyMarker, reply.VersionIDMarker = new(l.encode(l.after)), new("")
		next = func() { reply.NextKeyMarker, reply.NextVersionIDMarker = l.encode(l.last), "null" }
	case r.query.Get("list-type") == "2":
		if reply.KeyCount = &l.count; r.query.Get("fetch-owner") != "true" {
			like.Owner = nil
		}
		if l.after = r.query.Get("start-after"); r.query.Has("start-after") {
			reply.StartAfter = new(l.encode(l.after))
		}
		if token := r.query.Get("continuation-token"); r.query.Has("continuation-token") {
			after, err := base64.RawURLEncoding.DecodeString(token)
			if err != nil {
				return badArgument("The continuation token is not one that a listing has given.")
			}
			reply.ContinuationToken, l.after = &token, cmp.Or(string(after), l.after)
		}
		next = func() { reply.NextContinuationToken = base64.RawURLEncoding.EncodeToString([]byte(l.last)) }
	default:
		l.after = r.query.Get("marker")
		reply.Marker = new(l.encode(l.after))
	}
	if *list, err = r.listKeys(l, like); err != nil {
		return err
	}
	if reply.IsTruncated, reply.CommonPrefixes = l.truncated, l.prefixes; l.truncated {
		next()
	}
	return r.replyXML(http.StatusOK, name, reply)
}

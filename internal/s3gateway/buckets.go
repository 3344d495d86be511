package s3gateway

import (
	"errors"
	"math"
	"net/http"
	"strings"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/pkg/wire"
)

// owner is the same for everything.
type owner struct{ ID, DisplayName string }

var theOwner = owner{"flatdfs", "flatdfs"}

func (r *request) listBuckets() error {
	limit, err := r.number("max-buckets", math.MaxInt32)
	if r.access == nil {
		return errDenied
	} else if err != nil || limit == 0 {
		return badArgument("max-buckets must be 1 or more.")
	}
	if err := r.reserve(listMemory); err != nil {
		return err
	}
	type bucket struct {
		Name         string
		CreationDate isoTime
	}
	reply := struct {
		Owner                     owner
		Buckets                   struct{ Bucket []bucket }
		Prefix, ContinuationToken string `xml:",omitempty"`
	}{Owner: theOwner, Prefix: r.query.Get("prefix")}
	// The root may also hold any number of files.
	err = r.each(r.ctx, folder(r.cfg.Root), r.query.Get("continuation-token"), func(e *wire.Entry) bool {
		name, list := string(e.Name), &reply.Buckets.Bucket
		if e.Kind != wire.Kind_KIND_DIRECTORY || !isBucketName(name) || !r.maySee(name) ||
			!strings.HasPrefix(name, reply.Prefix) {
			return true
		}
		if len(*list) == limit {
			reply.ContinuationToken = (*list)[limit-1].Name
			return false
		}
		// Unless a program has set it, the access time is that of the creation.
		*list = append(*list, bucket{name, isoTime(time.Unix(0, newObject(e).AtimeNanos))})
		return true
	})
	if err != nil {
		return err
	}
	return r.replyXML(http.StatusOK, "ListAllMyBucketsResult", reply)
}

// createBucket succeeds for one that exists, as S3 does in its first region.
func (r *request) createBucket() error {
	var settings struct {
		Tags struct{ Tag []tag }
	}
	if r.raw.ContentLength != 0 {
		if err := r.readXML(&settings); err != nil {
			return err
		}
	}
	if len(settings.Tags.Tag) > 0 {
		return notOffered("tags in this request; set them afterwards")
	}
	err := r.mkdir(r.ctx, "", r.cfg.Root, nil)
	if err == nil {
		err = r.mkdir(r.ctx, folder(r.cfg.Root), r.bucket, nil)
	}
	if errors.Is(err, syscall.EEXIST) {
		return conflict("BucketAlreadyExists", "A file or a link has that name.")
	} else if err != nil {
		return err
	}
	r.set("Location", "/"+r.bucket)
	return r.reply(http.StatusOK)
}

func (r *request) deleteBucket() error {
	err := r.remove(r.ctx, folder(r.cfg.Root), &wire.Remove{Path: []byte(r.bucket), OnlyDirectory: true})
	switch {
	case isAbsent(err):
		return errNoBucket
	case errors.Is(err, syscall.ENOTEMPTY):
		return conflict("BucketNotEmpty", "The bucket holds keys, or links or special files that S3 does not show.")
	case err != nil:
		return err
	}
	err = r.remove(r.ctx, r.uploadsFolder(), &wire.Remove{Path: []byte(r.bucket), Recursive: true})
	if err != nil && !isAbsent(err) {
		return err
	}
	return r.reply(http.StatusNoContent)
}

func (r *request) headBucket() error {
	if err := r.needBucket(); err != nil {
		return err
	}
	return r.reply(http.StatusOK)
}

// These answer with the defaults that clients probe for.

func emptySetting(name string) func(*request) error {
	return func(r *request) error {
		if err := r.needBucket(); err != nil {
			return err
		}
		return r.replyXML(http.StatusOK, name, struct{}{})
	}
}

func noSetting(code string) func(*request) error {
	return func(r *request) error {
		if err := r.needBucket(); err != nil {
			return err
		}
		return missing(code, "FlatDFS does not offer that setting, so no bucket has it.")
	}
}

func (r *request) getACL() error {
	if _, err := r.find(r.bucket, r.key); err != nil {
		return err
	}
	type grantee struct {
		Space string `xml:"xmlns:xsi,attr"`
		Type  string `xml:"xsi:type,attr"`
		owner
	}
	return r.replyXML(http.StatusOK, "AccessControlPolicy", struct {
		Owner      owner
		Grantee    grantee `xml:"AccessControlList>Grant>Grantee"`
		Permission string  `xml:"AccessControlList>Grant>Permission"`
	}{theOwner, grantee{"http://www.w3.org/2001/XMLSchema-instance", "CanonicalUser", theOwner}, "FULL_CONTROL"})
}

// putACL takes only a canned ACL that changes nothing; checkOffered has refused the others.
func (r *request) putACL() error {
	if r.header.Get("X-Amz-Acl") == "" || r.raw.ContentLength != 0 {
		return errNoACLs
	}
	if _, err := r.find(r.bucket, r.key); err != nil {
		return err
	}
	return r.reply(http.StatusOK)
}

var errNoACLs = notOffered("ACLs; rights are in the gateway's file of keys")

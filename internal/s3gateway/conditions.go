package s3gateway

import (
	"cmp"
	"errors"
	"net/http"
	"strings"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/fileio"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// matchesETag takes a header's list.
func matchesETag(list, etag string) bool {
	for tag := range strings.SplitSeq(list, ",") {
		tag = strings.Trim(strings.TrimPrefix(strings.TrimSpace(tag), "W/"), `"`)
		if tag == "*" || `"`+tag+`"` == etag {
			return true
		}
	}
	return false
}

// checkRead tests the headers whose names have a prefix before "If-". As in HTTP, an ETag counts before a time.
func (r *request) checkRead(prefix string, o *object) (unchanged bool, _ error) {
	get := func(name string) string { return r.header.Get(prefix + "If-" + name) }
	changedSince := func(name string) (changed, given bool) {
		if get(name) == "" {
			return false, false
		}
		since, err := http.ParseTime(get(name))
		return o.modified().Truncate(time.Second).After(since), err == nil
	}
	if tags := get("Match"); tags != "" {
		if !matchesETag(tags, o.etag()) {
			return false, errCondition
		}
	} else if changed, given := changedSince("Unmodified-Since"); given && changed {
		return false, errCondition
	}
	if tags := get("None-Match"); tags != "" {
		return matchesETag(tags, o.etag()), nil
	}
	changed, given := changedSince("Modified-Since")
	return given && !changed, nil
}

// checkWrite returns the options under which the master makes a write only if its conditions still hold.
func (r *request) checkWrite() (fileio.Options, error) {
	options := fileio.Options{Bucket: string(r.folder()), Unlink: true}
	match, noneMatch := r.header.Get("If-Match"), r.header.Get("If-None-Match")
	if match == "" && noneMatch == "" {
		return options, nil
	}
	o, err := r.find(r.bucket, r.key)
	switch {
	case errors.Is(err, errNoKey) && match == "":
		options.IfAbsent = true
	case err != nil:
		return options, err
	case !matchesETag(cmp.Or(match, "*"), o.etag()) || matchesETag(noneMatch, o.etag()):
		return options, errCondition
	default:
		options.IfVersion = o.Version
	}
	return options, nil
}

// commit makes an upload the request's object. If another write has come first, the conditions have failed.
func (r *request) commit(u fileio.Upload, options fileio.Options) error {
	_, err := u.Commit(r.ctx, r.key, options)
	switch {
	case errors.Is(err, syscall.EEXIST):
		// What has won may be gone again, as a lock soon is.
		if e, err := r.lookUp(r.ctx, r.folder(), r.key); err == nil && e.Kind != wire.Kind_KIND_FILE {
			return errKeyInWay
		}
		return errCondition
	case errors.Is(err, fserr.ErrConflict) && options.IfVersion != 0:
		return errCondition
	case errors.Is(err, syscall.ENOENT):
		return r.explain(r.bucket, err)
	}
	return err
}

package s3gateway

import (
	"cmp"
	"errors"
	"net/http"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const maxDeletes = 1000

// target is a key to delete, with the conditions of that.
type target struct {
	Key                          string
	VersionID                    string `xml:"VersionId"`
	ETag, Size, LastModifiedTime string
}

// removeKey succeeds if there is no such key, or no such bucket.
func (r *request) removeKey(t target) (wasThere bool, err error) {
	op := &wire.Remove{Path: []byte(t.Key), Key: true}
	if t.ETag+t.Size+t.LastModifiedTime != "" {
		var o object
		if o, err = r.stat(r.ctx, r.folder(), t.Key); err == nil && !t.fits(&o) {
			err = errCondition
		}
		op.IfVersion = uint64(o.Version)
	}
	if err == nil {
		err = r.remove(r.ctx, r.folder(), op)
	}
	switch {
	case isAbsent(err):
		return false, nil
	case errors.Is(err, fserr.ErrConflict):
		return true, errCondition
	}
	return true, err
}

func (t target) fits(o *object) bool {
	at, err := http.ParseTime(t.LastModifiedTime)
	if err != nil {
		at, _ = time.Parse(time.RFC3339, t.LastModifiedTime)
	}
	return matchesETag(cmp.Or(t.ETag, "*"), o.etag()) && (t.Size == "" || t.Size == strconv.FormatInt(o.Size, 10)) &&
		(t.LastModifiedTime == "" || at.Unix() == o.modified().Unix())
}

func (r *request) deleteObject() error {
	wasThere, err := r.removeKey(target{
		Key: r.key, ETag: r.header.Get("If-Match"), Size: r.header.Get("X-Amz-If-Match-Size"),
		LastModifiedTime: r.header.Get("X-Amz-If-Match-Last-Modified-Time"),
	})
	if !wasThere {
		err = r.needBucket()
	}
	if err != nil {
		return err
	}
	return r.reply(http.StatusNoContent)
}

func (r *request) deleteObjects() error {
	if r.access == nil || !r.access.Write.touch(r.bucket) {
		return errDenied
	}
	var asked struct {
		Quiet  bool
		Object []target
	}
	if err := r.readXML(&asked); err != nil {
		return err
	}
	if len(asked.Object) == 0 || len(asked.Object) > maxDeletes {
		return errXML
	}
	if err := r.needBucket(); err != nil {
		return err
	}
	var all errgroup.Group
	all.SetLimit(256)
	failures := make([]error, len(asked.Object))
	for i, t := range asked.Object {
		switch {
		case !r.may(writing, r.bucket, t.Key):
			failures[i] = errDenied
		case t.VersionID != "" && t.VersionID != "null":
			failures[i] = missing("NoSuchVersion", "FlatDFS keeps no versions.")
		default:
			if failures[i] = checkKey(t.Key); failures[i] == nil {
				all.Go(func() error { _, failures[i] = r.removeKey(t); return nil })
			}
		}
	}
	_ = all.Wait()
	type outcome struct {
		Key       string
		VersionID string `xml:"VersionId,omitempty"`
		*refusal
	}
	var reply struct{ Deleted, Error []outcome }
	for i, t := range asked.Object {
		if failures[i] != nil {
			answer, expected := refusalOf(failures[i])
			reply.Error = append(reply.Error, outcome{t.Key, t.VersionID, answer})
			if !expected && len(reply.Error) == 1 {
				r.cfg.Log.Error("a key cannot be deleted", "bucket", r.bucket, "key", t.Key, "error", failures[i])
			}
		} else if !asked.Quiet {
			reply.Deleted = append(reply.Deleted, outcome{t.Key, t.VersionID, nil})
		}
	}
	return r.replyXML(http.StatusOK, "DeleteResult", reply)
}

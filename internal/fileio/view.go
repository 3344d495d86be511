package fileio

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"time"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/internal/posixmode"
)

// view is a file as one File sees it: the version that was opened, with
// the changes that have not been committed. It is not safe for concurrent use.
type view struct {
	client  *Client
	path    string
	flags   flags
	options Options
	entry   metaclient.Entry
	body    *contents
	tail    *contents // appended bytes, whose offset the commit will decide
}

func (v *view) mayCreate() bool { return v.flags.has(os.O_CREATE) && v.options.IfVersion == 0 }

func (v *view) size() int64 {
	if v.tail != nil {
		return v.body.size + v.tail.size
	}
	return v.body.size
}

// pending reports whether there is anything to commit. A file that does not exist yet counts, even if it is empty.
func (v *view) pending() bool { return v.body.changed || v.tail != nil || v.body.base.Inode == 0 }

// plan is contents.plan for the body and the tail together.
func (v *view) plan(p []byte, offset int64) (readPlan, error) {
	inBody := int(max(min(int64(len(p)), v.body.size-offset), 0))
	plan, err := v.body.plan(p[:inBody], offset)
	if err == nil && inBody < len(p) {
		var more readPlan
		more, err = v.tail.plan(p[inBody:], max(offset-v.body.size, 0))
		plan.fetches = append(plan.fetches, more.fetches...)
	}
	return plan, err
}

func (v *view) truncate(ctx context.Context, size int64) error {
	if v.flags.has(os.O_APPEND) && !v.body.changed {
		if err := v.catchUp(ctx); err != nil {
			return err
		}
	}
	return v.body.truncate(ctx, size)
}

func (v *view) commit(ctx context.Context) (err error) {
	if !v.pending() {
		return nil
	}
	o := &v.options
	if !v.body.changed {
		err = v.commitAppend(ctx)
	} else if err = v.body.commit(ctx, v.path, *o); errors.Is(err, fs.ErrExist) && o.followLink {
		err = fserr.ErrConflict // the caller did not ask for IfAbsent; see startNew
	}
	if err != nil {
		return err
	}
	v.entry.FileVersion, v.entry.MtimeNanos = v.body.base, time.Now().UnixNano()
	v.entry.CtimeNanos, v.entry.StoredBytes = v.entry.MtimeNanos, v.body.storedBytes
	if o.Xattrs != nil {
		v.entry.HasXattrs = *o.Xattrs != ""
	}
	if o.AtimeNanos != nil {
		v.entry.AtimeNanos = *o.AtimeNanos
	}
	if o.MtimeNanos != nil {
		v.entry.MtimeNanos = *o.MtimeNanos
	}
	if o.Mode != nil {
		v.entry.Mode = posixmode.FileMode(*o.Mode)
	}
	if o.Owner != nil {
		v.entry.UID, v.entry.GID = o.Owner.Uid, o.Owner.Gid
	}
	o.IfAbsent, o.IfVersion, o.Unlink = false, 0, false // they apply to the first commit only
	return nil
}

// drop abandons all changes.
func (v *view) drop() {
	v.body.drop()
	v.dropTail()
}

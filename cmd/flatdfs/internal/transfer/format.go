package transfer

import (
	"context"
	"sync/atomic"

	"golang.org/x/sync/singleflight"
)

// clusterFormat is the format of the namespace.
type clusterFormat struct {
	version atomic.Int64 // 0 until it is known
	asking  singleflight.Group
}

// hasFormat2 reports whether the cluster stores hard links, extended attributes and special files. The job asks when
// it first needs to know. Trying the write instead would fail only after all of a file's bytes were sent.
func (j *Job) hasFormat2(ctx context.Context) (_ bool, err error) {
	if j.format.version.Load() == 0 {
		_, err, _ = j.format.asking.Do("", func() (any, error) {
			status, err := j.client.Status(ctx)
			if err == nil {
				j.format.version.Store(int64(status.Format))
			}
			return nil, err
		})
	}
	return j.format.version.Load() >= 2, err
}

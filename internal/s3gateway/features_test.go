package s3gateway_test

import (
	"slices"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/flatdfs/flatdfs/client"
)

func TestABucketThatIsAVolume(t *testing.T) {
	w := newWorld(t)
	const dir = "/s3/bucket"
	must(t, w.files.CreateVolume(w.ctx, dir, client.WithTrash(time.Hour), client.WithQuota(1<<20)))
	tag := w.put("dir/key", "first")
	must(t, w.files.Link(w.ctx, dir+"/dir/key", dir+"/link"))
	must(t, w.files.CreateSnapshot(w.ctx, dir, "then"))
	w.wantAbsent(".snapshots/then/link")
	wantCode(t, failure(w.PutObject(w.ctx, putting(".snapshots/key", ""))), "AccessDenied")
	wantCode(t, failure(w.PutObject(w.ctx, putting("link", noise(2<<20)))), "QuotaExceeded")

	w.put("dir/key", "second")
	w.want("link", "first")
	w.remove("dir/key")
	must(t, w.files.RestoreTrash(w.ctx, dir+"/dir/key"))
	if got := *w.want("dir/key", "second").ETag; got != md5Tag("second") {
		t.Errorf("the trash gives back the ETag %s", got)
	}
	must(t, w.files.RestoreSnapshot(w.ctx, dir, "then"))
	if got := *w.want("dir/key", "first").ETag; got != tag {
		t.Errorf("the snapshot gives back the ETag %s", got)
	}

	must(t, w.files.CreateVolume(w.ctx, dir+"/inner"))
	w.put("inner/key", "text")
	w.remove("inner/")
	w.remove("inner/key")
	w.remove("dir/key")
	if keys := w.list(s3.ListObjectsV2Input{}); !slices.Equal(keys, []string{"inner/", "link"}) {
		t.Errorf("the keys are %q", keys)
	}
	wantCode(t, failure(w.DeleteObject(w.ctx, &s3.DeleteObjectInput{Bucket: bucket, Key: new("inner/")})),
		"OperationAborted")
}

//go:build linux && fuse

package e2e

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"
)

func TestMountAndS3SeeTheSameTree(t *testing.T) {
	c := mountCluster(t, shape{})
	g, m, ctx := c.gateway(), c.mount(), t.Context()
	g.makeBucket(t)
	for i := range 8 {
		in, out, data := fmt.Sprintf("in/a b+%d/é%%", i), fmt.Sprintf("out/a b+%d/é%%", i), objectBytes(i)
		must(t, g.put(ctx, in, data))
		got, err := os.ReadFile(m.path("bucket/" + in))
		if err != nil || !bytes.Equal(got, data) {
			t.Fatalf("%s has %d other bytes in the mount: %v", in, len(got), err)
		}
		must(t, os.MkdirAll(filepath.Dir(m.path("bucket/"+out)), 0o755))
		must(t, os.WriteFile(m.path("bucket/"+out), data, 0o644))
		must(t, g.check(ctx, out, data))
	}

	etag := func() string {
		out, err := g.HeadObject(ctx, &s3.HeadObjectInput{Bucket: s3Bucket, Key: new("key")})
		must(t, err)
		return *out.ETag
	}
	must(t, g.put(ctx, "key", []byte("before")))
	before, file := etag(), m.open("bucket/key", os.O_WRONLY)
	_, err := file.WriteString("B")
	must(t, err)
	if must(t, file.Close()); etag() == before {
		t.Error("a write through the mount has left the ETag as it was")
	}
	must(t, g.check(ctx, "key", []byte("Before")))
}

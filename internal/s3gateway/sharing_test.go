package s3gateway_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
)

func TestAnObjectThatIsBeingReplacedIsNeverMissing(t *testing.T) {
	w, text := newWorld(t), strings.Repeat("x", 1<<20)
	w.put("key", text)
	var all sync.WaitGroup
	for _, call := range []func() error{
		func() error { return failure(w.PutObject(w.ctx, putting("key", text))) },
		func() error {
			in := &s3.CopyObjectInput{Bucket: bucket, Key: new("copy"), CopySource: new("bucket/key")}
			return failure(w.CopyObject(w.ctx, in))
		},
		func() error {
			tags := &types.Tagging{TagSet: []types.Tag{{Key: new("a"), Value: new("b")}}}
			in := &s3.PutObjectTaggingInput{Bucket: bucket, Key: new("key"), Tagging: tags}
			return failure(w.PutObjectTagging(w.ctx, in))
		},
	} {
		all.Go(func() {
			for range 40 {
				if err := call(); err != nil && codeOf(err) != "ServiceUnavailable" { // which clients retry
					t.Error(err)
				}
			}
		})
	}
	all.Wait()
}

func TestWhatOtherWaysInLeaveIsKeptOrCanBeDeleted(t *testing.T) {
	w := newWorld(t)
	w.put("dir/key", "text")
	paths := []string{"/s3/bucket/dir", "/s3/bucket/dir/key"}
	for _, path := range paths {
		must(t, w.files.Setxattr(w.ctx, path, "user.mine", []byte("kept"), 0))
	}
	w.put("dir/", "")
	get(w.CopyObject(w.ctx, &s3.CopyObjectInput{
		Bucket: bucket, Key: new("dir/key"), CopySource: new("bucket/dir/key"), MetadataDirective: "REPLACE",
	}))(t)
	for _, path := range paths {
		if value := get(w.files.Getxattr(w.ctx, path, "user.mine"))(t); string(value) != "kept" {
			t.Errorf("%s has %q", path, value)
		}
	}

	w.remove("dir/")
	must(t, w.files.Remove(w.ctx, "/s3/bucket/dir/key"))
	if keys := w.list(s3.ListObjectsV2Input{}); !slices.Equal(keys, []string{"dir/"}) {
		t.Errorf("the keys are %q", keys)
	}
	w.want("dir/", "")
	w.remove("dir/")
	get(w.DeleteBucket(w.ctx, &s3.DeleteBucketInput{Bucket: bucket}))(t)
}

func TestAListingNeverGarblesAKey(t *testing.T) {
	w := newWorld(t)
	w.put("a\x01", "")
	wantCode(t, failure(w.ListObjects(w.ctx, &s3.ListObjectsInput{Bucket: bucket})), "InvalidArgument")
	listed := get(w.ListObjects(w.ctx, &s3.ListObjectsInput{Bucket: bucket, EncodingType: "url"}))(t)
	if key := *listed.Contents[0].Key; key != "a%01" {
		t.Errorf("the key is %q", key)
	}
	w.remove("a\x01")

	// Only another way in can make these.
	keys := []string{"caf\xe9/key", strings.Repeat("deep/", 220) + "key"}
	for _, key := range keys {
		must(t, w.files.WriteFile(w.ctx, "/s3/bucket/"+key, []byte("text")))
	}
	wantCode(t, failure(w.ListObjects(w.ctx, &s3.ListObjectsInput{Bucket: bucket})), "InvalidArgument")
	for i, key := range keys {
		prefix := strings.TrimSuffix(key, "key")
		if got := w.list(s3.ListObjectsV2Input{Prefix: &prefix}); !slices.Equal(got, []string{key}) {
			t.Errorf("%.20q has the keys %.20q", prefix, got)
		}
		w.want(key, "text")
		w.remove(key)
		wantCode(t, failure(w.PutObject(w.ctx, putting(key, ""))), []string{"InvalidURI", "KeyTooLongError"}[i])
	}
}

func TestARepeatedCompletionMustNameTheSameParts(t *testing.T) {
	w := newWorld(t)
	id := get(w.CreateMultipartUpload(w.ctx, &s3.CreateMultipartUploadInput{Bucket: bucket, Key: new("k")}))(t).UploadId
	part := get(w.UploadPart(w.ctx, &s3.UploadPartInput{
		Bucket: bucket, Key: new("k"), UploadId: id, PartNumber: new(int32(1)), Body: strings.NewReader("text"),
	}))(t)
	complete := func(etag *string) error {
		parts := &types.CompletedMultipartUpload{Parts: []types.CompletedPart{{ETag: etag, PartNumber: new(int32(1))}}}
		return failure(w.CompleteMultipartUpload(w.ctx,
			&s3.CompleteMultipartUploadInput{Bucket: bucket, Key: new("k"), UploadId: id, MultipartUpload: parts}))
	}
	must(t, complete(part.ETag))
	must(t, complete(part.ETag))
	wantCode(t, complete(new(strings.Repeat("0", 32))), "NoSuchUpload")
}

func TestAPresignedHashBindsTheBody(t *testing.T) {
	w, hash := newWorld(t), strings.Repeat("0", 64)
	r := get(http.NewRequest("PUT", w.plain+"/bucket/key?X-Amz-Expires=600&X-Amz-Content-Sha256="+hash, nil))(t)
	keys := aws.Credentials{AccessKeyID: "all", SecretAccessKey: "secret of all"}
	url, _, err := v4.NewSigner().PresignHTTP(w.ctx, keys, r, hash, "s3", "anywhere", time.Now())
	must(t, err)
	_, text := w.send("PUT", url, http.Header{"X-Amz-Content-Sha256": {"UNSIGNED-PAYLOAD"}}, strings.NewReader("x"))
	if !strings.Contains(text, "XAmzContentSHA256Mismatch") {
		t.Errorf("another body gives %q", text)
	}
}

func TestABodyThatNeverComesOrNeverEndsHoldsNothingUp(t *testing.T) {
	w := newWorld(t)
	w.put("public/key", strings.Repeat("x", 1<<20))
	const form = "POST /bucket HTTP/1.1\r\nHost: a\r\nContent-Length: 9000000\r\n" +
		"Content-Type: multipart/form-data; boundary=b\r\n\r\n--b\r\nA: "
	for request, want := range map[string]string{
		"GET /bucket/public/key HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\n": "HTTP/1.1 200",
		form + strings.Repeat("x", 260<<10):                                       "HTTP/1.1 400",
	} {
		conn := get(net.Dial("tcp", strings.TrimPrefix(w.plain, "http://")))(t)
		must(t, conn.SetDeadline(time.Now().Add(15*time.Second)))
		_, _ = fmt.Fprint(conn, request) // the answer may come first
		got := make([]byte, len(want))
		if _, err := io.ReadFull(conn, got); string(got) != want {
			t.Errorf("%.30q gives %q: %v", request, got, err)
		}
		must(t, conn.Close())
	}
}

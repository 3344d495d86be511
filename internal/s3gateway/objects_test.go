package s3gateway_test

import (
	"crypto/md5"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"golang.org/x/sync/errgroup"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/internal/s3gateway"
)

func noise(size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size), byte(size >> 8), byte(size >> 20)}).Read(data)
	return string(data)
}

func md5Tag(text string) string { return fmt.Sprintf(`"%x"`, md5.Sum([]byte(text))) }

var algorithms = []types.ChecksumAlgorithm{"CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"}

func TestAnObjectIsAnOrdinaryFile(t *testing.T) {
	w := newWorld(t)
	byHost := func(o *s3.Options) {
		o.UsePathStyle, o.BaseEndpoint = false, new(strings.Replace(w.tls, "127.0.0.1", "s3.test", 1))
	}
	for i, size := range []int{0, 1, 4096, 1 << 20, 13<<20 + 7} {
		for j, way := range []*s3.Client{w.Client, w.as("all", w.overHTTP), w.as("all", byHost)} {
			key, text := fmt.Sprintf("dir %d/é+%%20?#&=%d", i, j), noise(size)
			in := putting(key, text)
			in.ChecksumAlgorithm = algorithms[i]
			in.Metadata, in.ContentType = map[string]string{"a": "b  c"}, new("x/y")
			get(way.PutObject(w.ctx, in))(t)
			out := w.want(key, text)
			if *out.ETag != md5Tag(text) || out.Metadata["a"] != "b  c" || *out.ContentType != "x/y" ||
				out.ContentEncoding != nil || out.ChecksumType != "FULL_OBJECT" {
				t.Errorf("%s comes back as %+v", key, out)
			}
			if string(get(w.files.ReadFile(w.ctx, "/s3/bucket/"+key))(t)) != text {
				t.Errorf("the file of %s differs", key)
			}
		}
	}
	text := noise(13<<20 + 7)
	for header, want := range map[string]string{
		"bytes=5-9": text[5:10], "bytes=-3": text[len(text)-3:], "bytes=1048570-": text[1048570:], "bytes=9-5": text,
	} {
		if _, got, err := w.read(s3.GetObjectInput{Key: new("dir 4/é+%20?#&=0"), Range: &header}); got != want {
			t.Errorf("%s gives %d bytes: %v", header, len(got), err)
		}
	}
}

func TestAFileThatIsChangedAnotherWayLosesItsMD5(t *testing.T) {
	w := newWorld(t)
	in := putting("key", "some text")
	in.Metadata = map[string]string{"mtime": "5", "md5chksum": "old", "author": "me"}
	get(w.PutObject(w.ctx, in))(t)
	must(t, w.files.Clone(w.ctx, "/s3/bucket/key", "/s3/bucket/clone"))
	tags := map[string]bool{*w.want("clone", "some text").ETag: true}
	for _, size := range []int64{4, 2} {
		must(t, w.files.Truncate(w.ctx, "/s3/bucket/key", size))
		tag := *w.want("key", "some text"[:size]).ETag
		if tags[tag] || !strings.Contains(tag, "-") {
			t.Errorf("the ETag is %s, after %v", tag, tags)
		}
		tags[tag] = true
	}
	if !tags[md5Tag("some text")] {
		t.Errorf("the clone has lost its ETag: %v", tags)
	}
	get(w.CopyObject(w.ctx, &s3.CopyObjectInput{Bucket: bucket, Key: new("copy"), CopySource: new("bucket/key")}))(t)
	for _, key := range []string{"key", "copy"} { // rclone would take the old time and hash for the present ones
		if got := w.want(key, "so").Metadata; len(got) != 1 || got["author"] != "me" {
			t.Errorf("%s has the metadata %v", key, got)
		}
	}
}

func TestWhereKeysAndPathsDiffer(t *testing.T) {
	w := newWorld(t)
	w.put("file", "text")
	w.put("dir/deep/key", "text")
	for key, code := range map[string]string{
		"file/key": "InvalidObjectState", "dir": "InvalidObjectState", "a//b": "InvalidArgument",
		"a/../file": "InvalidArgument", "./file": "InvalidArgument", "a/": "InvalidArgument",
		strings.Repeat("x", 256): "KeyTooLongError",
	} {
		wantCode(t, failure(w.PutObject(w.ctx, putting(key, "other"))), code)
	}
	w.want("file", "text")
	for _, key := range []string{"dir", "dir/", "file/", "file/key"} {
		w.wantAbsent(key)
		w.remove(key)
	}
	w.want("file", "text")
	exists := func(path string) bool {
		return !errors.Is(failure(w.files.Lstat(w.ctx, "/s3/bucket/"+path)), fs.ErrNotExist)
	}
	w.put("dir/", "")
	must(t, w.files.WriteFile(w.ctx, "/s3/bucket/made/key", nil))
	w.remove("made/key")
	if w.remove("dir/deep/key"); exists("dir/deep") || !exists("dir") || !exists("made") {
		t.Error("not just the implied directory has gone")
	}
	w.put("dir/key", "text")
	w.remove("dir/")
	w.want("dir/key", "text")
	if w.remove("dir/key"); exists("dir") {
		t.Error("a directory that was deleted has outlived its keys")
	}

	must(t, errors.Join(w.files.WriteFile(w.ctx, "/secret/key", []byte("secret")),
		w.files.Symlink(w.ctx, "/secret", "/s3/bucket/out"), w.files.Symlink(w.ctx, "/secret", "/s3/linked"),
		w.files.Symlink(w.ctx, "../../secret/key", "/s3/bucket/link")))
	w.wantAbsent("out/key")
	w.wantAbsent("link")
	w.remove("out/key")
	wantCode(t, failure(w.PutObject(w.ctx, putting("out/key", "other"))), "InvalidObjectState")
	wantCode(t, failure(w.PutObject(w.ctx, putting("out/", ""))), "InvalidObjectState")
	w.put("link", "other")
	for _, name := range []string{"linked", "missing"} {
		in := putting("key", "other")
		in.Bucket = &name
		wantCode(t, failure(w.PutObject(w.ctx, in)), "NoSuchBucket")
	}
	if text := get(w.files.ReadFile(w.ctx, "/secret/key"))(t); string(text) != "secret" {
		t.Errorf("the file outside has %q", text)
	}
}

func TestOfRacingConditionalWritesOneWins(t *testing.T) {
	w := newWorld(t)
	gateways := []*s3.Client{w.Client, w.as("all", w.overHTTP)}
	race := func(condition func(*s3.PutObjectInput), round string) (winner string) {
		var all errgroup.Group
		var wins atomic.Int32
		for i := range 16 {
			all.Go(func() error {
				in := putting("key", fmt.Sprint(round, i))
				condition(in)
				_, err := gateways[i%2].PutObject(w.ctx, in)
				if err == nil && wins.Add(1) == 1 {
					winner = fmt.Sprint(round, i)
				} else if codeOf(err) != "PreconditionFailed" {
					return fmt.Errorf("a loser gets %w", err)
				}
				return nil
			})
		}
		must(t, all.Wait())
		w.want("key", winner)
		return winner
	}
	first := race(func(in *s3.PutObjectInput) { in.IfNoneMatch = new("*") }, "first")
	race(func(in *s3.PutObjectInput) { in.IfMatch = new(md5Tag(first)) }, "second")
	stale := &s3.DeleteObjectInput{Bucket: bucket, Key: new("key"), IfMatch: new(md5Tag(first))}
	wantCode(t, failure(w.DeleteObject(w.ctx, stale)), "PreconditionFailed")
}

func TestAWrongChecksumLeavesTheOldObject(t *testing.T) {
	w := newWorld(t)
	w.put("key", "old")
	for _, spoil := range []func(*s3.PutObjectInput){
		func(in *s3.PutObjectInput) { in.ContentMD5 = new("AAAAAAAAAAAAAAAAAAAAAA==") },
		func(in *s3.PutObjectInput) { in.ChecksumCRC32 = new("AAAAAA==") },
		func(in *s3.PutObjectInput) { in.ChecksumCRC64NVME = new("AAAAAAAAAAA=") },
	} {
		in := putting("key", noise(12<<20))
		spoil(in)
		wantCode(t, failure(w.PutObject(w.ctx, in)), "BadDigest")
	}
	w.want("key", "old")
	w.awaitUsed(1 << 20)
}

func (w *world) awaitUsed(most int64) {
	w.t.Helper()
	eventually(w.t, "space to be freed", func() bool { return get(w.files.Status(w.ctx))(w.t).UsedBytes <= most })
}

func (w *world) upload(in s3.CreateMultipartUploadInput, parts ...string) *s3.CompleteMultipartUploadInput {
	in.Bucket = bucket
	id := get(w.CreateMultipartUpload(w.ctx, &in))(w.t).UploadId
	var named []types.CompletedPart
	for i, text := range parts {
		number := new(int32(2*i + 1))
		out := get(w.UploadPart(w.ctx, &s3.UploadPartInput{
			Bucket: bucket, Key: in.Key, UploadId: id, PartNumber: number, Body: strings.NewReader(text),
			ChecksumAlgorithm: in.ChecksumAlgorithm,
		}))(w.t)
		named = append(named, types.CompletedPart{PartNumber: number, ETag: out.ETag, ChecksumSHA1: out.ChecksumSHA1})
	}
	return &s3.CompleteMultipartUploadInput{
		Bucket: bucket, Key: in.Key, UploadId: id, MultipartUpload: &types.CompletedMultipartUpload{Parts: named},
	}
}

func TestPartsAreJoined(t *testing.T) {
	w := newWorld(t)
	for i, sizes := range [][]int{
		{5 << 20, 6 << 20, 1<<20 + 3}, {5<<20 + 1, 6<<20 - 1, 5 << 20, 9}, {5 << 20, 0}, {5<<20 + 100, 5 << 20}, {0},
	} {
		var parts []string
		for _, size := range sizes {
			parts = append(parts, noise(size))
		}
		in := s3.CreateMultipartUploadInput{Key: new("a/key"), ChecksumAlgorithm: algorithms[i], Tagging: new("a=b")}
		if i < 3 { // the SDK checks these as it reads
			in.ChecksumType = "FULL_OBJECT"
		}
		complete := w.upload(in, parts...)
		for range 2 {
			get(w.CompleteMultipartUpload(w.ctx, complete))(t)
		}
		out := w.want("a/key", strings.Join(parts, ""))
		if !strings.HasSuffix(*out.ETag, fmt.Sprintf(`-%d"`, len(parts))) ||
			*out.TagCount != 1 || out.ChecksumType == "" {
			t.Errorf("got %+v", out)
		}
		if _, got, err := w.read(s3.GetObjectInput{Key: in.Key, PartNumber: new(int32(1))}); got != parts[0] {
			t.Errorf("the first part has %d bytes: %v", len(got), err)
		}
		copied := &s3.CopyObjectInput{Bucket: bucket, Key: new("copy"), CopySource: new("bucket/a/key")}
		get(w.CopyObject(w.ctx, copied))(t)
		w.remove("a/key")
		w.want("copy", strings.Join(parts, ""))
	}
	w.remove("copy")
	w.awaitUsed(1 << 20)
	if report := get(w.files.Fsck(w.ctx, client.FsckOptions{}))(t); !report.Healthy {
		t.Errorf("fsck says %+v", report)
	}
}

func TestAlignedPartsAndCopiesShareTheirBlocks(t *testing.T) {
	w := newWorld(t)
	complete := w.upload(s3.CreateMultipartUploadInput{Key: new("key")}, noise(8<<20), noise(5<<20+5))
	get(w.CompleteMultipartUpload(w.ctx, complete))(t)
	get(w.CopyObject(w.ctx, &s3.CopyObjectInput{Bucket: bucket, Key: new("copy"), CopySource: new("bucket/key")}))(t)
	if blocks := get(w.files.Status(w.ctx))(t).Blocks; blocks != 14 {
		t.Errorf("there are %d blocks", blocks)
	}
}

func TestAnAbandonedUploadIsCollected(t *testing.T) {
	w := newWorld(t)
	complete := w.upload(s3.CreateMultipartUploadInput{Key: new("key")}, noise(3<<20), "last")
	wantCode(t, failure(w.CompleteMultipartUpload(w.ctx, complete)), "EntityTooSmall")
	uploads := func() int {
		return len(get(w.ListMultipartUploads(w.ctx, &s3.ListMultipartUploadsInput{Bucket: bucket}))(t).Uploads)
	}
	if uploads() != 1 {
		t.Fatal("it is not listed")
	}
	w.gateway(func(cfg *s3gateway.Config) { cfg.UploadLife = time.Second })
	eventually(t, "the upload to go", func() bool { return uploads() == 0 })
	wantCode(t, failure(w.CompleteMultipartUpload(w.ctx, complete)), "NoSuchUpload")
	w.awaitUsed(1 << 20)
}

func TestACopyOntoItselfChangesOnlyTheMetadata(t *testing.T) {
	w, text := newWorld(t), noise(2<<20)
	must(t, w.files.WriteFile(w.ctx, "/s3/bucket/key", []byte(text), client.WithMode(0o750)))
	in := &s3.CopyObjectInput{Bucket: bucket, Key: new("key"), CopySource: new("bucket/key")}
	wantCode(t, failure(w.CopyObject(w.ctx, in)), "InvalidRequest")
	in.MetadataDirective, in.Metadata = "REPLACE", map[string]string{"mtime": "5"}
	tag := *get(w.CopyObject(w.ctx, in))(t).CopyObjectResult.ETag
	if out := w.want("key", text); out.Metadata["mtime"] != "5" || *out.ETag != tag ||
		get(w.files.Stat(w.ctx, "/s3/bucket/key"))(t).Mode() != 0o750 {
		t.Errorf("got %+v", out)
	}
}

func TestWhatIsNotOfferedIsRefused(t *testing.T) {
	w := newWorld(t)
	w.put("key", "old")
	for _, ask := range []func(*s3.PutObjectInput){
		func(in *s3.PutObjectInput) { in.ACL = "public-read" },
		func(in *s3.PutObjectInput) { in.ServerSideEncryption = "AES256" },
		func(in *s3.PutObjectInput) { in.ObjectLockLegalHoldStatus = "ON" },
	} {
		in := putting("key", "new")
		ask(in)
		wantCode(t, failure(w.PutObject(w.ctx, in)), "NotImplemented")
	}
	for _, err := range []error{
		failure(w.PutObjectAcl(w.ctx, &s3.PutObjectAclInput{Bucket: bucket, Key: new("key"), ACL: "public-read"})),
		failure(w.DeleteBucketPolicy(w.ctx, &s3.DeleteBucketPolicyInput{Bucket: bucket})),
		failure(w.PutBucketVersioning(w.ctx, &s3.PutBucketVersioningInput{
			Bucket: bucket, VersioningConfiguration: &types.VersioningConfiguration{Status: "Enabled"},
		})),
	} {
		wantCode(t, err, "NotImplemented")
	}
	const past = "Sat, 01 Jan 2000 00:00:00 GMT"
	for _, c := range []struct {
		method, query string
		header        http.Header
		want          int
	}{
		{"PUT", "", http.Header{"If-Unmodified-Since": {past}}, 501},
		{"DELETE", "", http.Header{"If-Unmodified-Since": {past}}, 501},
		{"DELETE", "", http.Header{"If-None-Match": {md5Tag("old")}}, 501},
		{"DELETE", "?tagging", http.Header{"If-Match": {md5Tag("other")}}, 501},
		{"PUT", "", http.Header{"Content-Range": {"bytes 3-5/6"}}, 501},
		{"PUT", "", http.Header{"X-Amz-Copy-Source": {"bucket/key"}, "X-Amz-Copy-Source-Range": {"bytes=0-1"}}, 501},
		{"PUT", "?x-amz-server-side-encryption=AES256", nil, 501},
		{"PUT", "", http.Header{"X-Amz-Expected-Bucket-Owner": {"123456789012"}}, 403},
		{"PUT", "", http.Header{"Content-Encoding": {"aws-chunked"}, "X-Amz-Decoded-Content-Length": {"1"}}, 400},
		{"DELETE", "?partNumber=2", nil, 400},
	} {
		status, _ := w.signed(c.method, "/bucket/key"+c.query, "all", "secret of all", time.Now(), c.header, "new")
		if status != c.want {
			t.Errorf("%s %s with %v gives %d", c.method, c.query, c.header, status)
		}
	}
	w.want("key", "old")
}

package s3gateway_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"mime/multipart"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/flatdfs/flatdfs/internal/s3gateway"
)

// signed sends a request with AWS's own signer. With no ID it has no signature.
func (w *world) signed(method, target, id, secret string, at time.Time, header http.Header, body string) (int, string) {
	r := get(http.NewRequest(method, w.plain+target, strings.NewReader(body)))(w.t)
	r.Header.Set("X-Amz-Content-Sha256", "UNSIGNED-PAYLOAD")
	for name, values := range header {
		r.Header[name] = values
	}
	if id != "" {
		keys := aws.Credentials{AccessKeyID: id, SecretAccessKey: secret}
		must(w.t, v4.NewSigner().SignHTTP(w.ctx, keys, r, r.Header.Get("X-Amz-Content-Sha256"), "s3", "anywhere", at))
	}
	response, text := w.send(method, r.URL.String(), r.Header, strings.NewReader(body))
	return response.StatusCode, text
}

func TestEveryOperationNeedsItsRight(t *testing.T) {
	w := newWorld(t)
	w.put("other/key", "secret")
	id := *w.upload(s3.CreateMultipartUploadInput{Key: new("other/key")}, "part").UploadId
	get(w.CreateBucket(w.ctx, &s3.CreateBucketInput{Bucket: new("second")}))(t)
	operations := s3gateway.Operations()
	for _, op := range operations {
		target, now := "/bucket/other/key", time.Now()
		if !op.OnObject {
			target = "/second"
		}
		method, pick, _ := strings.Cut(op.Route, "?")
		if target += "?" + pick; pick == "uploadId" {
			target += "=" + id + "&partNumber=1"
		}
		header, body := http.Header{}, "<Delete><Object><Key>other/key</Key></Object></Delete>"
		if op.Route == "POST" {
			header, body = form(t, map[string]string{"key": "other/key"}, "text")
		}
		refused := func(who, id, secret string, at time.Time) {
			if status, text := w.signed(method, target, id, secret, at, header, body); status != http.StatusForbidden {
				t.Errorf("%s %s with %s gives %d: %s", method, target, who, status, text)
			}
		}
		refused("no key", "", "", now)
		refused("an unknown key", "nobody", "secret of nobody", now)
		refused("a wrong secret", "all", "secret of own", now)
		refused("an old signature", "all", "secret of all", now.Add(-time.Hour))
		refused("a key for another prefix", "own", "secret of own", now)
		if target = strings.Replace(target, "/second", "/bucket", 1); op.Changes {
			refused("a key for reading", "reader", "secret of reader", now)
		}
	}
	if len(operations) < 30 {
		t.Errorf("only %d operations were tried", len(operations))
	}

	own, secret := w.as("own"), new("bucket/other/key")
	mine := get(own.CreateMultipartUpload(w.ctx,
		&s3.CreateMultipartUploadInput{Bucket: bucket, Key: new("own/key")}))(t)
	for _, err := range []error{
		failure(own.CopyObject(w.ctx, &s3.CopyObjectInput{Bucket: bucket, Key: mine.Key, CopySource: secret})),
		failure(own.UploadPartCopy(w.ctx, &s3.UploadPartCopyInput{
			Bucket: bucket, Key: mine.Key, CopySource: secret, UploadId: mine.UploadId, PartNumber: new(int32(1)),
		})),
		failure(own.ListObjectsV2(w.ctx, &s3.ListObjectsV2Input{Bucket: bucket, Prefix: new("o")})),
		failure(own.ListMultipartUploads(w.ctx, &s3.ListMultipartUploadsInput{Bucket: bucket})),
		failure(own.DeleteBucketCors(w.ctx, &s3.DeleteBucketCorsInput{Bucket: bucket})),
	} {
		wantCode(t, err, "AccessDenied")
	}
	sideways := &s3.CopyObjectInput{Bucket: bucket, Key: mine.Key, CopySource: new("bucket/own/../other/key")}
	wantCode(t, failure(own.CopyObject(w.ctx, sideways)), "InvalidArgument")
	foreign := &s3.AbortMultipartUploadInput{Bucket: bucket, Key: mine.Key, UploadId: &id}
	wantCode(t, failure(own.AbortMultipartUpload(w.ctx, foreign)), "NoSuchUpload")
	deleted := get(own.DeleteObjects(w.ctx, &s3.DeleteObjectsInput{Bucket: bucket, Delete: &types.Delete{
		Objects: []types.ObjectIdentifier{{Key: new("other/key")}, {Key: new("own/../other/key")}, {Key: mine.Key}},
	}}))(t)
	if buckets := get(own.ListBuckets(w.ctx, nil))(t).Buckets; len(deleted.Errors) != 2 || len(buckets) != 1 {
		t.Errorf("the refusals are %+v, and the buckets %+v", deleted.Errors, buckets)
	}
	if status, _ := w.signed("GET", "/", "", "", time.Now(), nil, ""); status != http.StatusForbidden {
		t.Errorf("listing the buckets with no key gives %d", status)
	}
	w.want("other/key", "secret")
}

func TestPublicKeysAndPresignedURLs(t *testing.T) {
	w := newWorld(t)
	w.put("public/key", "open")
	w.put("key", "secret")
	presigner := s3.NewPresignClient(w.as("own"))
	url := get(presigner.PresignPutObject(w.ctx, &s3.PutObjectInput{Bucket: bucket, Key: new("own/a b")}))(t).URL
	old := get(presigner.PresignGetObject(w.ctx, &s3.GetObjectInput{Bucket: bucket, Key: new("own/a b")},
		func(o *s3.PresignOptions) { o.Presigner = pastSigner{} }))(t).URL
	for _, c := range []struct {
		method, url string
		header      http.Header
		want        string
	}{
		{"GET", w.tls + "/bucket/public/key", nil, "open"},
		{"PUT", w.tls + "/bucket/public/key", nil, "AccessDenied"},
		{"PUT", url, nil, ""},
		{"PUT", strings.Replace(url, "a%20b", "c", 1), nil, "SignatureDoesNotMatch"},
		{"PUT", url, http.Header{"X-Amz-Copy-Source": {"bucket/public/key"}}, "is not signed"},
		{"GET", old, nil, "expired"},
	} {
		if _, got := w.send(c.method, c.url, c.header, strings.NewReader("text")); !strings.Contains(got, c.want) ||
			c.want == "" && got != "" {
			t.Errorf("%s %s gives %q", c.method, c.url, got)
		}
	}
	w.want("own/a b", "text")
}

type pastSigner struct{}

func (pastSigner) PresignHTTP(
	ctx context.Context, keys aws.Credentials, r *http.Request, hash, service, region string, at time.Time,
	options ...func(*v4.SignerOptions),
) (string, http.Header, error) {
	return v4.NewSigner().PresignHTTP(ctx, keys, r, hash, service, region, at.Add(-time.Hour), options...)
}

func form(t *testing.T, fields map[string]string, text string) (http.Header, string) {
	var body bytes.Buffer
	writer := multipart.NewWriter(&body)
	for name, value := range fields {
		must(t, writer.WriteField(name, value))
	}
	file := get(writer.CreateFormFile("file", "name.txt"))(t)
	must(t, errors.Join(failure(io.WriteString(file, text)), writer.Close()))
	return http.Header{"Content-Type": {writer.FormDataContentType()}, "Origin": {"https://app.test"}}, body.String()
}

func TestABrowsersFormIsHeldToItsPolicy(t *testing.T) {
	w := newWorld(t)
	get(w.PutBucketCors(w.ctx, &s3.PutBucketCorsInput{Bucket: bucket, CORSConfiguration: &types.CORSConfiguration{
		CORSRules: []types.CORSRule{{AllowedMethods: []string{"POST"}, AllowedOrigins: []string{"https://*.test"}}},
	}}))(t)
	post := func(key, text string, edit map[string]string) int {
		signed := get(s3.NewPresignClient(w.as("own")).PresignPostObject(w.ctx, putting(key, ""),
			func(o *s3.PresignPostOptions) {
				o.Conditions = []any{[]any{"content-length-range", 2, 5}, []any{"starts-with", "$acl", ""}}
			}))(t)
		for name, value := range edit {
			signed.Values[name] = value
		}
		header, body := form(t, signed.Values, text)
		response, _ := w.send("POST", signed.URL, header, strings.NewReader(body))
		if allowed := response.Header.Get("Access-Control-Allow-Origin"); allowed != "https://app.test" {
			t.Errorf("CORS allows %q", allowed)
		}
		return response.StatusCode
	}
	for i, c := range []struct{ got, want int }{
		{post("own/key", "text", nil), 204}, {post("own/key", "x", nil), 400}, {post("own/key", "too long", nil), 400},
		{post("other", "text", nil), 403}, {post("own/key", "text", map[string]string{"key": "own/else"}), 403},
		{post("own/key", "text", map[string]string{"Content-Type": "text/html"}), 403},
		{post("own/key", "text", map[string]string{"X-Amz-Signature": "00"}), 403},
		{post("own/key", "open", map[string]string{"acl": "public-read"}), 501},
	} {
		if c.got != c.want {
			t.Errorf("form %d gives %d", i, c.got)
		}
	}
	w.want("own/key", "text")
}

func TestKeysAreReadAgain(t *testing.T) {
	w := newWorld(t)
	file := filepath.Join(w.dir, "keys")
	works := func(id string) bool { return failure(w.as(id).ListBuckets(w.ctx, nil)) == nil }
	must(t, os.WriteFile(file, []byte(strings.ReplaceAll(keysFile, "reader", "later")), 0o600))
	eventually(t, "the new key", func() bool { return works("later") })
	if works("reader") {
		t.Error("the old key still works")
	}
	for _, text := range []string{
		"keys: [{access_key: a, secret_key: *TOPSECRET}]", "keys: [{access_key: a, TOPSECRET}]", "keys: TOPSECRET",
		"keys: [{access_key: a, secret_key: TOPSECRET, write: [Bucket]}]", "keys: [{access_key: a}]",
	} {
		must(t, os.WriteFile(file+"2", []byte(text), 0o600))
		if _, err := s3gateway.LoadKeys(file+"2", "", ""); err == nil || strings.Contains(err.Error(), "TOPSECRET") {
			t.Errorf("%s gives %v", text, err)
		}
	}
}

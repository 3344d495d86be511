package s3gateway_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/s3gateway"
	"github.com/flatdfs/flatdfs/pkg/localcluster"
)

const keysFile = `
keys:
  - {access_key: all, secret_key: secret of all, write: ["*"]}
  - {access_key: own, secret_key: secret of own, write: [bucket/own/]}
  - {access_key: reader, secret_key: secret of reader, read: [bucket]}
public: [bucket/public/]
`

var bucket = new("bucket")

// world is a cluster with the bucket "bucket", and a gateway with TLS and one without.
type world struct {
	*s3.Client
	t           *testing.T
	ctx         context.Context
	files       *client.Client
	dir, master string
	plain, tls  string
	web         *http.Client
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func failure[T any](_ T, err error) error { return err }

func get[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		must(t, err)
		return value
	}
}

func codeOf(err error) string {
	if api, ok := errors.AsType[smithy.APIError](err); ok {
		return api.ErrorCode()
	}
	return ""
}

func wantCode(t testing.TB, err error, code string) {
	t.Helper()
	if codeOf(err) != code {
		t.Fatalf("got %v, want %s", err, code)
	}
}

func eventually(t testing.TB, what string, ok func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !ok(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("still waiting for ", what)
		}
	}
}

func newWorld(t *testing.T) *world {
	t.Parallel()
	w := &world{t: t, ctx: t.Context(), dir: t.TempDir()}
	cluster := get(localcluster.Start(w.ctx, localcluster.Config{
		Dir: filepath.Join(w.dir, "data"), Chunkservers: 1, DiskSize: 1 << 30, Grace: time.Second,
	}))(t)
	t.Cleanup(func() { must(t, cluster.Close()) })
	w.master, w.files = cluster.Address(), get(client.Dial(w.ctx, cluster.Address()))(t)
	t.Cleanup(func() { _ = w.files.Close() })
	must(t, os.WriteFile(filepath.Join(w.dir, "keys"), []byte(keysFile), 0o600))
	certs := creds.Folders(filepath.Join(w.dir, "certs"))
	get(creds.Ensure(w.ctx, certs, time.Hour, false))(t)
	get(creds.Gateway{"127.0.0.1", "*.s3.test"}.Ensure(w.ctx, certs, time.Hour, false))(t)
	w.plain = "http://" + w.gateway(func(*s3gateway.Config) {})
	w.tls = "https://" + w.gateway(func(cfg *s3gateway.Config) {
		cfg.TLS = get(s3gateway.LoadTLS(filepath.Join(w.dir, "certs/s3")))(t)
	})
	w.web = webClient(t, get(certs.Get(w.ctx, "s3"))(t).Authority)
	w.Client = w.as("all")
	get(w.CreateBucket(w.ctx, &s3.CreateBucketInput{Bucket: bucket}))(t)
	return w
}

func (w *world) gateway(edit func(*s3gateway.Config)) (address string) {
	cfg := s3gateway.Config{
		Masters: []string{w.master}, Root: "/s3", Domains: []string{"s3.test"}, Memory: s3gateway.DefaultMemory,
		Keys: get(s3gateway.LoadKeys(filepath.Join(w.dir, "keys"), "", ""))(w.t), UploadLife: time.Hour,
		Log: slog.New(slog.NewTextHandler(w.t.Output(), nil)),
	}
	edit(&cfg)
	g, l, ended := get(s3gateway.New(w.ctx, cfg))(w.t), get(net.Listen("tcp", "127.0.0.1:0"))(w.t), make(chan error)
	go func() { ended <- g.Serve(w.ctx, l) }()
	w.t.Cleanup(func() { must(w.t, <-ended) })
	return l.Addr().String()
}

func credentials(id, secret string) func(*s3.Options) {
	return func(o *s3.Options) {
		o.Credentials = aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) {
			return aws.Credentials{AccessKeyID: id, SecretAccessKey: secret}, nil
		})
	}
}

// as returns a client that sends checksums, as AWS's do by default.
func (w *world) as(id string, options ...func(*s3.Options)) *s3.Client {
	return s3.New(s3.Options{
		Region: "us-east-1", BaseEndpoint: &w.tls, UsePathStyle: true, HTTPClient: w.web, Retryer: aws.NopRetryer{},
		RequestChecksumCalculation: aws.RequestChecksumCalculationWhenSupported,
		ResponseChecksumValidation: aws.ResponseChecksumValidationWhenSupported,
	}, append([]func(*s3.Options){credentials(id, "secret of "+id)}, options...)...)
}

func (w *world) overHTTP(o *s3.Options) { o.BaseEndpoint = &w.plain }

func putting(key, text string) *s3.PutObjectInput {
	return &s3.PutObjectInput{Bucket: bucket, Key: &key, Body: strings.NewReader(text)}
}

func (w *world) put(key, text string) (etag string) {
	w.t.Helper()
	return *get(w.PutObject(w.ctx, putting(key, text)))(w.t).ETag
}

func (w *world) remove(key string) {
	w.t.Helper()
	get(w.DeleteObject(w.ctx, &s3.DeleteObjectInput{Bucket: bucket, Key: &key}))(w.t)
}

func (w *world) read(in s3.GetObjectInput) (*s3.GetObjectOutput, string, error) {
	in.Bucket = bucket
	out, err := w.GetObject(w.ctx, &in)
	if err != nil {
		return nil, "", err
	}
	defer out.Body.Close()
	text, err := io.ReadAll(out.Body)
	return out, string(text), err
}

func (w *world) want(key, text string) *s3.GetObjectOutput {
	w.t.Helper()
	out, got, err := w.read(s3.GetObjectInput{Key: &key})
	if err != nil || got != text {
		w.t.Fatalf("%s has %d bytes, %.40q, want %d, %.40q: %v", key, len(got), got, len(text), text, err)
	}
	return out
}

func (w *world) wantAbsent(key string) {
	w.t.Helper()
	_, _, err := w.read(s3.GetObjectInput{Key: &key})
	wantCode(w.t, err, "NoSuchKey")
}

// send returns the status and the body of the response to a request that the test has made itself.
func (w *world) send(method, url string, header http.Header, body io.Reader) (*http.Response, string) {
	r := get(http.NewRequestWithContext(w.ctx, method, url, body))(w.t)
	for name, values := range header {
		r.Header[name] = values
	}
	response := get(w.web.Do(r))(w.t)
	defer response.Body.Close()
	return response, string(get(io.ReadAll(response.Body))(w.t))
}

// webClient reaches loopback, whatever the host's name.
func webClient(t *testing.T, authority []byte) *http.Client {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(authority)
	transport := &http.Transport{
		TLSClientConfig: &tls.Config{RootCAs: roots}, DisableCompression: true, ExpectContinueTimeout: time.Second,
		DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			_, port, _ := net.SplitHostPort(address)
			return new(net.Dialer).DialContext(ctx, network, "127.0.0.1:"+port)
		},
	}
	context.AfterFunc(t.Context(), transport.CloseIdleConnections)
	return &http.Client{Transport: transport}
}

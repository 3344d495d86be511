//go:build linux

package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/internal/promise"
)

const s3Key, s3Secret = "tester", "the-secret-of-the-tests"

var s3Bucket = new("bucket")

type gateway struct {
	*process
	*s3.Client
	url string // of its probes and metrics
}

// gateway starts one. Its client speaks plain HTTP, and tries each call once.
func (c *cluster) gateway(flags ...string) *gateway {
	address, probes := freeAddress(c.t), freeAddress(c.t)
	keys := c.path("keys-" + address)
	must(c.t, os.WriteFile(keys,
		fmt.Appendf(nil, "keys: [{access_key: %s, secret_key: %s, write: ['*']}]", s3Key, s3Secret), 0o600))
	args := []string{*binary, "s3", "--master", c.address(), "--listen", address, "--http", probes, "--keys", keys}
	g := &gateway{url: "http://" + probes, process: newProcess(c.t, keys+".log", address, append(args, flags...)...)}
	g.Client = s3Client(address)
	g.start()
	awaitLog(c.t, g.process, "is listening")
	return g
}

func s3Client(address string) *s3.Client {
	return s3.New(s3.Options{
		Region: "us-east-1", BaseEndpoint: new("http://" + address), UsePathStyle: true, Retryer: aws.NopRetryer{},
		HTTPClient:                 &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 256}},
		RequestChecksumCalculation: aws.RequestChecksumCalculationWhenSupported,
		Credentials: aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) {
			return aws.Credentials{AccessKeyID: s3Key, SecretAccessKey: s3Secret}, nil
		}),
	})
}

func (g *gateway) makeBucket(t testing.TB) {
	_, err := g.CreateBucket(t.Context(), &s3.CreateBucketInput{Bucket: s3Bucket})
	must(t, err)
}

// put makes a multipart upload of what has more than one part.
func (g *gateway) put(ctx context.Context, key string, data []byte) error {
	const partBytes = 5<<20 + 1
	if len(data) <= partBytes {
		_, err := g.PutObject(ctx, &s3.PutObjectInput{Bucket: s3Bucket, Key: &key, Body: bytes.NewReader(data)})
		return err
	}
	up, err := g.CreateMultipartUpload(ctx, &s3.CreateMultipartUploadInput{Bucket: s3Bucket, Key: &key})
	if err != nil {
		return err
	}
	var all types.CompletedMultipartUpload
	for part := range slices.Chunk(data, partBytes) {
		number := int32(len(all.Parts) + 1)
		out, err := g.UploadPart(ctx, &s3.UploadPartInput{
			Bucket: s3Bucket, Key: &key, UploadId: up.UploadId, PartNumber: &number, Body: bytes.NewReader(part),
		})
		if err != nil {
			return err
		}
		all.Parts = append(all.Parts, types.CompletedPart{ETag: out.ETag, PartNumber: &number})
	}
	_, err = g.CompleteMultipartUpload(ctx, &s3.CompleteMultipartUploadInput{
		Bucket: s3Bucket, Key: &key, UploadId: up.UploadId, MultipartUpload: &all,
	})
	return err
}

func (g *gateway) check(ctx context.Context, key string, want []byte) error {
	out, err := g.GetObject(ctx, &s3.GetObjectInput{Bucket: s3Bucket, Key: &key})
	if err != nil {
		return err
	}
	defer out.Body.Close()
	got, err := io.ReadAll(out.Body)
	if err == nil && !bytes.Equal(got, want) {
		err = fmt.Errorf("%s has %d bytes that are not the %d that were written", key, len(got), len(want))
	}
	return err
}

func objectBytes(i int) []byte {
	data := make([]byte, []int{0, 1, 4096, 70_000, 1<<20 + 1, 3000, 200, 6 << 20}[i%8])
	_, _ = rand.NewChaCha8([32]byte{byte(i), byte(i >> 8)}).Read(data)
	return data
}

func TestKillsDuringUploadsLoseNothingAndLeakNothing(t *testing.T) {
	skipIfShort(t)
	c := startCluster(t, shape{masters: 2, chunkservers: 1, replicas: 1, masterFlags: []string{"--grace", "1s"}})
	g, ctx := c.gateway(), t.Context()
	g.makeBucket(t)
	leader, _ := c.leader()
	var outcomes [96]error
	key := func(i int) string { return fmt.Sprint("dir-", i%5, "/", i) }
	for round, victim := range []*process{g.process, leader, g.process} {
		const each = len(outcomes) / 3
		var uploads sync.WaitGroup
		var ended atomic.Int32
		someEnded := make(chan struct{})
		for i := round * each; i < (round+1)*each; i++ {
			uploads.Go(func() {
				if outcomes[i] = g.put(ctx, key(i), objectBytes(i)); int(ended.Add(1)) == each/2 {
					close(someEnded)
				}
			})
		}
		<-someEnded
		_ = victim.stop(syscall.SIGKILL)
		victim.start()
		uploads.Wait()
		eventually(t, "the gateway to serve", func() error { return g.put(ctx, "probe", []byte("x")) })
	}
	acknowledged := 0
	for i, failed := range outcomes {
		err := g.check(ctx, key(i), objectBytes(i))
		if _, absent := errors.AsType[*types.NoSuchKey](err); failed == nil || !absent {
			must(t, err) // an upload that has failed is whole or absent
		}
		if failed == nil {
			acknowledged++
		}
	}
	if acknowledged < len(outcomes)/2 {
		t.Errorf("only %d uploads were acknowledged: %v", acknowledged, errors.Join(outcomes[:]...))
	}

	c.gateway("--upload-life", "1s")
	must(t, c.dial().RemoveAll(ctx, "/bucket"))
	t.Parallel() // other tests run while the sessions of the killed gateways expire
	c.await("all space to be free", func(s *client.Status) bool { return s.Disks[0].Blocks == 0 })

	var names []string
	for name, family := range scrape(t, map[*process]string{g.process: g.url}) {
		if short, ok := strings.CutPrefix(name, "flatdfs_"); ok && strings.HasPrefix(short, "s3_") {
			wantIn(t, readText(t, "../docs/monitoring.md"), "`"+short+"`")
			names = append(names, name+" "+strings.ToLower(family.GetType().String()))
		}
	}
	promise.Keep(t, "../promised/s3-metrics.txt", names)
	if strings.Contains(g.output(), s3Secret) {
		t.Error("the secret key is in the log")
	}
}

func TestS3NeedsKeysAndKeepsToLoopbackWithoutTLS(t *testing.T) {
	t.Parallel()
	cmd := command(t, freeAddress(t), "s3")
	wantIn(t, wantExit(t, 2, cmd), "--keys")
	cmd = command(t, freeAddress(t), "s3", "--listen", ":0")
	cmd.Env = append(cmd.Env, "FLATDFS_ACCESS_KEY="+s3Key, "FLATDFS_SECRET_KEY="+s3Secret)
	wantIn(t, wantExit(t, 2, cmd), "--tls", "--insecure")
}

//go:build linux

package e2e

import (
	"bytes"
	"context"
	"encoding/base64"
	"flag"
	"fmt"
	"hash/crc32"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"golang.org/x/sync/errgroup"
)

var (
	s3Peers = flag.String("s3.peers", "",
		"other servers for BenchmarkS3Multipart, as NAME=HOST:PORT,...; they must take the key of the tests")
	s3MiB     = flag.Int("s3.mib", 4096, "size of the object of BenchmarkS3Multipart")
	s3Objects = flag.Int("s3.objects", 1_000_000, "objects of BenchmarkS3Objects")
)

// BenchmarkS3Multipart uploads and downloads with the part size and the concurrency of AWS's command line.
func BenchmarkS3Multipart(b *testing.B) {
	c := startCluster(b, shape{
		chunkservers: 1, replicas: 1, diskSize: fmt.Sprint(4**s3MiB+1024, "MiB"), masterFlags: []string{"--grace", "0"},
	})
	servers, f := map[string]*s3.Client{"FlatDFS": c.gateway().Client}, figures{}
	for peer := range strings.FieldsFuncSeq(*s3Peers, func(r rune) bool { return r == ',' }) {
		name, address, _ := strings.Cut(peer, "=")
		servers[name] = s3Client(address)
	}
	for _, server := range servers {
		(&gateway{Client: server}).makeBucket(b)
	}
	for b.Loop() {
		for _, name := range slices.Sorted(maps.Keys(servers)) {
			timeMultipart(b, f, name, servers[name])
		}
	}
	f.report(b)
}

func timeMultipart(b *testing.B, f figures, name string, server *s3.Client) {
	const partMiB, atOnce = 8, 10
	ctx, key, data := b.Context(), new("large"), make([]byte, partMiB<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	parts := make([]types.CompletedPart, *s3MiB/partMiB)
	eachPart := func(what string, do func(i int) error) {
		var g errgroup.Group
		g.SetLimit(atOnce)
		start := time.Now()
		for i := range parts {
			g.Go(func() error { return do(i) })
		}
		must(b, g.Wait())
		f.add("MiB/s-"+what+"-"+name, float64(*s3MiB)/time.Since(start).Seconds())
	}
	up, err := server.CreateMultipartUpload(ctx, &s3.CreateMultipartUploadInput{Bucket: s3Bucket, Key: key})
	must(b, err)
	eachPart("up", func(i int) error {
		parts[i].PartNumber = new(int32(i + 1))
		out, err := server.UploadPart(ctx, &s3.UploadPartInput{
			Bucket: s3Bucket, Key: key, UploadId: up.UploadId, PartNumber: parts[i].PartNumber,
			Body: bytes.NewReader(data),
		})
		if err == nil {
			parts[i].ETag = out.ETag
		}
		return err
	})
	f.time("s/complete-"+name, func() {
		_, err = server.CompleteMultipartUpload(ctx, &s3.CompleteMultipartUploadInput{
			Bucket: s3Bucket, Key: key, UploadId: up.UploadId,
			MultipartUpload: &types.CompletedMultipartUpload{Parts: parts},
		})
	})
	must(b, err)
	eachPart("down", func(i int) error {
		span := fmt.Sprintf("bytes=%d-%d", i*len(data), (i+1)*len(data)-1)
		out, err := server.GetObject(ctx, &s3.GetObjectInput{Bucket: s3Bucket, Key: key, Range: &span})
		if err != nil {
			return err
		}
		defer out.Body.Close()
		got := make([]byte, 256<<10)
		for want := range slices.Chunk(data, len(got)) {
			if _, err := io.ReadFull(out.Body, got); err != nil || !bytes.Equal(got, want) {
				return fmt.Errorf("part %d differs (error: %w)", i, err)
			}
		}
		return nil
	})
	_, err = server.DeleteObject(ctx, &s3.DeleteObjectInput{Bucket: s3Bucket, Key: key})
	must(b, err)
}

// BenchmarkS3Objects compares the master's memory with that for as many plain files, and times pages of a listing.
func BenchmarkS3Objects(b *testing.B) {
	for b.Loop() {
		f, data := figures{}, []byte{1}
		resident := func(a *album) float64 {
			time.Sleep(settleTime)
			return float64(residentMiB(a.masters[0].cmd.Process.Pid)<<20) / float64(a.files)
		}
		plain := newAlbum(b, *s3Objects)
		inFlight(b, plain.files, func(i int) error { return plain.sdk.WriteFile(b.Context(), photo("/b", i), data) })
		perFile := resident(plain)
		plain.kill()

		objects := newAlbum(b, *s3Objects)
		g := objects.gateway()
		g.makeBucket(b)
		inFlight(b, objects.files, func(i int) error {
			_, err := g.send(b.Context(), http.MethodPut, photo("/b", i), data)
			return err
		})
		f.add("B/object-more", resident(objects)-perFile)

		var took []time.Duration
		for range 200 {
			start := time.Now()
			page, err := g.send(b.Context(), http.MethodGet,
				"?list-type=2&start-after="+photo("b", rand.N(objects.files)), nil)
			took = append(took, time.Since(start))
			isLast := bytes.Contains(page, []byte("<IsTruncated>false"))
			if must(b, err); bytes.Count(page, []byte("<Key>")) != 1000 && !isLast {
				b.Fatalf("the page is %.300s", page)
			}
		}
		f.add("ms/page-median", quantile(took, 0.5))
		f.add("ms/page-p99", quantile(took, 0.99))
		f.report(b)
	}
}

// send takes what follows the bucket in the URL. The SDK would take longer over a request than the gateway does.
func (g *gateway) send(ctx context.Context, method, rest string, body []byte) ([]byte, error) {
	r, err := http.NewRequestWithContext(ctx, method, "http://"+g.address+"/"+*s3Bucket+rest, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	const payload = "UNSIGNED-PAYLOAD"
	if r.Header.Set("X-Amz-Content-Sha256", payload); body != nil { // as current clients do
		sum := crc32.NewIEEE()
		_, _ = sum.Write(body)
		r.Header.Set("X-Amz-Checksum-Crc32", base64.StdEncoding.EncodeToString(sum.Sum(nil)))
	}
	key := aws.Credentials{AccessKeyID: s3Key, SecretAccessKey: s3Secret}
	if err := s3Signer.SignHTTP(ctx, key, r, payload, "s3", "us-east-1", time.Now()); err != nil {
		return nil, err
	}
	response, err := g.Options().HTTPClient.Do(r)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s", response.Status, answer)
	}
	return answer, err
}

var s3Signer = v4.NewSigner()

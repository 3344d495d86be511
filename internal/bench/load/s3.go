package load

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	s3Connections = 4096
	// s3Bucket is kept, since some servers take long to make one, or have settings for it.
	s3Bucket = "flatdfs-bench"
)

type bucket struct {
	web                       *http.Client
	endpoint, id, secret, run string
	// signingKeys has one for each day.
	signingKeys sync.Map
}

// S3 returns a Target for a server at a URL without a path. Payloads are signed. A rename is a copy and a delete.
func S3(endpoint, accessKey, secretKey string) Target {
	transport := &http.Transport{MaxIdleConnsPerHost: s3Connections, DisableCompression: true}
	return &bucket{
		web: &http.Client{Transport: transport}, endpoint: endpoint,
		id: accessKey, secret: secretKey, run: runName() + "/",
	}
}

func sign(key []byte, text string) []byte {
	h := hmac.New(sha256.New, key)
	h.Write([]byte(text))
	return h.Sum(nil)
}

func hexSum(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

// authorize needs a request whose path and query are in their canonical form.
func (b *bucket) authorize(r *http.Request, body []byte, source string) {
	now, payload := time.Now().UTC().Format("20060102T150405Z"), hexSum(body)
	scope, names := now[:8]+"/us-east-1/s3/aws4_request", "host;x-amz-content-sha256;"
	headers := "host:" + r.URL.Host + "\nx-amz-content-sha256:" + payload + "\n"
	if source != "" {
		r.Header["X-Amz-Copy-Source"] = []string{source}
		names, headers = names+"x-amz-copy-source;", headers+"x-amz-copy-source:"+source+"\n"
	}
	names, headers = names+"x-amz-date", headers+"x-amz-date:"+now+"\n"
	key, known := b.signingKeys.Load(scope)
	if !known {
		derived := []byte("AWS4" + b.secret)
		for part := range strings.SplitSeq(scope, "/") {
			derived = sign(derived, part)
		}
		key, _ = b.signingKeys.LoadOrStore(scope, derived)
	}
	canonical := strings.Join([]string{r.Method, r.URL.Path, r.URL.RawQuery, headers, names, payload}, "\n")
	signature := sign(key.([]byte), "AWS4-HMAC-SHA256\n"+now+"\n"+scope+"\n"+hexSum([]byte(canonical)))
	r.Header["X-Amz-Date"], r.Header["X-Amz-Content-Sha256"] = []string{now}, []string{payload}
	r.Header["Authorization"] = []string{"AWS4-HMAC-SHA256 Credential=" + b.id + "/" + scope +
		",SignedHeaders=" + names + ",Signature=" + hex.EncodeToString(signature)}
}

var errBucketExists = errors.New("the bucket exists")

// do takes what follows the bucket in the URL.
func (b *bucket) do(ctx context.Context, method, rest string, body []byte, source string) ([]byte, int64, error) {
	r, err := http.NewRequestWithContext(ctx, method, b.endpoint+"/"+s3Bucket+rest, bytes.NewReader(body))
	if err != nil {
		return nil, 0, err
	}
	b.authorize(r, body, source)
	response, err := b.web.Do(r)
	if err != nil {
		return nil, 0, err
	}
	defer response.Body.Close()
	var data bytes.Buffer
	if method != http.MethodHead {
		data.Grow(int(max(response.ContentLength, 0)) + bytes.MinRead)
	}
	if _, err = io.Copy(&data, response.Body); err == nil && response.StatusCode == http.StatusConflict && rest == "" {
		err = errBucketExists
	} else if err == nil && response.StatusCode >= http.StatusMultipleChoices {
		err = fmt.Errorf("%s %s: %s: %.300q", method, r.URL.Path, response.Status, data.Bytes())
	}
	return data.Bytes(), response.ContentLength, err
}

func (b *bucket) Mkdir(ctx context.Context, _ string) error {
	if _, _, err := b.do(ctx, http.MethodPut, "", nil, ""); !errors.Is(err, errBucketExists) {
		return err
	}
	return nil
}

func (b *bucket) Write(ctx context.Context, name string, data []byte) error {
	_, _, err := b.do(ctx, http.MethodPut, "/"+b.run+name, data, "")
	return err
}

func (b *bucket) Read(ctx context.Context, name string) ([]byte, error) {
	data, _, err := b.do(ctx, http.MethodGet, "/"+b.run+name, nil, "")
	return data, err
}

func (b *bucket) Size(ctx context.Context, name string) (int64, error) {
	_, size, err := b.do(ctx, http.MethodHead, "/"+b.run+name, nil, "")
	return size, err
}

func (b *bucket) list(ctx context.Context, prefix string) (names []string, _ error) {
	for query := (url.Values{"list-type": {"2"}, "prefix": {b.run + prefix}}); ; {
		var page struct {
			Contents              []struct{ Key string }
			NextContinuationToken string
		}
		data, _, err := b.do(ctx, http.MethodGet, "?"+query.Encode(), nil, "")
		if err == nil {
			err = xml.Unmarshal(data, &page)
		}
		for _, object := range page.Contents {
			names = append(names, strings.TrimPrefix(object.Key, b.run))
		}
		if query.Set("continuation-token", page.NextContinuationToken); err != nil || page.NextContinuationToken == "" {
			return names, err
		}
	}
}

func (b *bucket) Count(ctx context.Context, dir string) (int, error) {
	names, err := b.list(ctx, dir+"/")
	return len(names), err
}

func (b *bucket) Rename(ctx context.Context, from, to string) error {
	if _, _, err := b.do(ctx, http.MethodPut, "/"+b.run+to, nil, s3Bucket+"/"+b.run+from); err != nil {
		return err
	}
	return b.Remove(ctx, from)
}

func (b *bucket) Remove(ctx context.Context, name string) error {
	_, _, err := b.do(ctx, http.MethodDelete, "/"+b.run+name, nil, "")
	return err
}

func (b *bucket) Clean(ctx context.Context) error {
	defer b.web.CloseIdleConnections()
	names, err := b.list(ctx, "")
	var all errgroup.Group
	all.SetLimit(64)
	for _, name := range names {
		all.Go(func() error { return b.Remove(ctx, name) })
	}
	return errors.Join(err, all.Wait())
}

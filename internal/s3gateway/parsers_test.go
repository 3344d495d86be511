package s3gateway

import (
	"bytes"
	"encoding/base64"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

// Operation is one of those that the gateway routes.
type Operation struct {
	Route             string
	OnObject, Changes bool
}

// Operations returns all that have a bucket.
func Operations() (all []Operation) {
	for onObject, table := range map[bool]map[string]operation{false: bucketOperations, true: objectOperations} {
		for route := range table {
			all = append(all, Operation{route, onObject, !strings.HasPrefix(route, "GET") && route != "HEAD"})
		}
	}
	return all
}

func requestWithKey(raw *http.Request, id, secret string) *request {
	keys, _ := LoadKeys("", id, secret)
	return newRequest(&Gateway{cfg: Config{Keys: keys, Domains: []string{"s3.test"}}}, httptest.NewRecorder(), raw)
}

// The key, the body and the signatures are the examples in AWS's documentation of Signature Version 4.
const exampleID, exampleSecret = "AKIAIOSFODNN7EXAMPLE", "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY"

var exampleChunks = "10000;chunk-signature=ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648\r\n" +
	strings.Repeat("a", 65536) + "\r\n" +
	"400;chunk-signature=0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497\r\n" +
	strings.Repeat("a", 1024) + "\r\n" +
	"0;chunk-signature=b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9\r\n\r\n"

func decodeExample(body string) ([]byte, error) {
	r := requestWithKey(httptest.NewRequest("PUT", "/", nil), exampleID, exampleSecret)
	_, s, _ := r.newSigner(exampleID+"/20130524/us-east-1/s3/aws4_request", "20130524T000000Z")
	s.last = "4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9"
	return io.ReadAll(newChunks(strings.NewReader(body), s))
}

func TestSignedChunks(t *testing.T) {
	if got, err := decodeExample(exampleChunks); err != nil || len(got) != 66560 {
		t.Fatalf("got %d bytes: %v", len(got), err)
	}
	for _, spoiled := range []string{
		strings.Replace(exampleChunks, "aaaa", "aaab", 1), strings.Replace(exampleChunks, "b6c6", "b6c7", 1),
		exampleChunks[:strings.Index(exampleChunks, "400;")], exampleChunks[:1000],
		strings.TrimSuffix(exampleChunks, "\r\n") + "x-amz-checksum-crc32:AAAAAA==\r\n",
	} {
		if _, err := decodeExample(spoiled); err == nil {
			t.Errorf("a body of %d bytes is taken for whole", len(spoiled))
		}
	}
}

func TestTheLongestDomainCounts(t *testing.T) {
	for host, want := range map[string]string{
		"store.a.test": "bucket key", "b.store.a.test": "b bucket/key", "b.c.a.test:80": "b.c bucket/key",
	} {
		r := requestWithKey(httptest.NewRequest("GET", "http://"+host+"/bucket/key", nil), "", "")
		r.cfg.Domains = []string{"a.test", "store.a.test"}
		if err := r.parse(); err != nil || r.bucket+" "+r.key != want {
			t.Errorf("%s gives the bucket %q and the key %q: %v", host, r.bucket, r.key, err)
		}
	}
}

func TestCRCsAreJoined(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		a := rapid.SampledFrom([]algorithm{crc32IEEE, crc32C, crc64NVME}).Draw(t, "algorithm")
		of := func(data []byte) checksum {
			h := algorithms[a].new()
			h.Write(data)
			return checksum{a, string(h.Sum(nil))}
		}
		var joined checksum
		pieces := rapid.SliceOfN(rapid.SliceOf(rapid.Byte()), 1, 5).Draw(t, "pieces")
		for _, piece := range pieces {
			joined = joined.then(of(piece), int64(len(piece)))
		}
		if want := of(bytes.Join(pieces, nil)); joined != want {
			t.Fatalf("got %v, want %v", joined, want)
		}
	})
}

func FuzzChunks(f *testing.F) {
	f.Add("3\r\nabc\r\n0\r\nx-amz-checksum-crc32:NSRBwg==\r\n\r\n")
	f.Fuzz(func(t *testing.T, body string) {
		if got, _ := io.ReadAll(newChunks(strings.NewReader(body), nil)); len(got) > len(body) {
			t.Errorf("%d bytes come out", len(got))
		}
		if _, err := decodeExample(body); err == nil {
			t.Error("it passes for signed")
		}
	})
}

func FuzzRequest(f *testing.F) {
	f.Add("/bucket/key?uploads",
		"AWS4-HMAC-SHA256 Credential=id/20260101/r/s3/aws4_request,SignedHeaders=host,Signature=0")
	f.Add("/bucket?AWSAccessKeyId=id&Expires=99999999999&Signature=a&acl", "")
	f.Add("/bucket/a%2Fb?X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Expires=9", "AWS id:a")
	f.Fuzz(func(t *testing.T, target, authorization string) {
		raw, err := http.NewRequest("PUT", "http://host"+target, nil)
		if err != nil {
			return
		}
		raw.RequestURI, raw.Header = target, http.Header{
			"Authorization": {authorization}, "X-Amz-Date": {time.Now().UTC().Format(v4Time)},
			"X-Amz-Content-Sha256": {unsignedPayload},
		}
		if r := requestWithKey(raw, "id", "some secret"); r.parse() == nil {
			_, _ = r.operation()
			if _ = r.authenticate(); r.access != nil {
				t.Error("it passes for signed")
			}
		}
	})
}

func FuzzRange(f *testing.F) {
	f.Add("bytes=-9223372036854775807", uint32(5))
	f.Add("bytes=1-9223372036854775807", uint32(5))
	f.Fuzz(func(t *testing.T, header string, size uint32) {
		if s, _ := parseRange(header, int64(size)); s != nil &&
			(s.start < 0 || s.length < 1 || s.start+s.length > int64(size)) {
			t.Errorf("got %+v", s)
		}
	})
}

func FuzzStored(f *testing.F) {
	f.Add([]byte(digest{parts: 3, checksum: checksum{crc32C, "abcd"}, composite: true}.encode()))
	f.Add([]byte(partList{strings.Repeat("x", uploadIDLength), []part{{size: 100}}}.encode(noAlgorithm)))
	f.Fuzz(func(t *testing.T, stored []byte) {
		if d := decodeDigest(stored); d != nil && *decodeDigest([]byte(d.encode())) != *d {
			t.Errorf("%+v does not come back", d)
		}
		var sum int64
		parts := decodeParts(stored, 100).list
		for _, p := range parts {
			sum += p.size
		}
		if len(parts) > 0 && sum != 100 {
			t.Errorf("the parts have %d bytes", sum)
		}
	})
}

func FuzzPolicy(f *testing.F) {
	f.Add(`{"expiration":"2999-01-01T00:00:00Z","conditions":[["starts-with","$key",""],["content-length-range",1,2]]}`)
	f.Fuzz(func(t *testing.T, policy string) {
		encoded := base64.StdEncoding.EncodeToString([]byte(policy))
		sizes, err := checkPolicy(http.Header{"Policy": {encoded}, "Key": {"a"}})
		if _, isRefusal := errors.AsType[*refusal](err); err != nil && !isRefusal || sizes.least < 0 {
			t.Errorf("got %+v: %v", sizes, err)
		}
	})
}

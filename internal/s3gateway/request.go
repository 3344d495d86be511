package s3gateway

import (
	"bytes"
	"cmp"
	"context"
	"encoding/xml"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/semaphore"
)

const (
	xmlNamespace = "http://s3.amazonaws.com/doc/2006-03-01/"
	// maxXMLBytes fits 10,000 parts with their checksums.
	maxXMLBytes = 4 << 20
	// A tag or an attribute of three bytes can take a hundred to decode, so there is a limit to those too.
	maxXMLMarks, xmlGrowth, xmlMemory = 200_000, 32, 32 << 20
	// These are how much a client must send, and take, within clientPatience.
	readStep, writeStep = 32 << 10, 256 << 10
)

// request is one from a client, with its response.
type request struct {
	*Gateway
	ctx     context.Context //nolint:containedctx // the request's lifetime
	raw     *http.Request
	w       http.ResponseWriter
	control *http.ResponseController
	header  http.Header
	query   url.Values
	// sentPath is the path exactly as the client has sent it.
	sentPath    string
	bucket, key string
	byHost      bool

	// access is nil for a request without a signature.
	access *accessKey
	rules  *keySet
	// seed starts the signatures of a body's chunks.
	seed *signer

	// stepBytes of the body have arrived in the present readStep, and stepWait was spent waiting for them.
	stepBytes int
	stepWait  time.Duration
	bodyEnded bool

	status   int
	reserved int64 // of the gateway's memory, and of share unless that is nil
	share    *semaphore.Weighted
	// cutShort is set if the response has begun, and must not look complete.
	cutShort bool
}

func newRequest(g *Gateway, w http.ResponseWriter, raw *http.Request) *request {
	w.Header()["X-Amz-Request-Id"] = []string{strconv.FormatUint(rand.Uint64(), 16)}
	return &request{
		Gateway: g, ctx: raw.Context(), raw: raw, w: w, control: http.NewResponseController(w), header: raw.Header,
		rules: g.cfg.Keys.current.Load(),
	}
}

// parse finds the bucket and the key. Nothing is cleaned up: a path that cannot be a key is refused later.
func (r *request) parse() (err error) {
	if r.sentPath, _, _ = strings.Cut(r.raw.RequestURI, "?"); !strings.HasPrefix(r.sentPath, "/") {
		r.sentPath = cmp.Or(r.raw.URL.EscapedPath(), "/") // a request to a proxy has the whole URL
	}
	if r.raw.URL.RawQuery != "" {
		if r.query, err = url.ParseQuery(strings.ReplaceAll(r.raw.URL.RawQuery, ";", "%3B")); err != nil {
			return bad("InvalidURI", "The query cannot be parsed.")
		}
	}
	host, _, err := net.SplitHostPort(r.raw.Host)
	if r.key = strings.TrimPrefix(r.raw.URL.Path, "/"); err != nil {
		host = r.raw.Host
	}
	if r.bucket = bucketInHost(strings.ToLower(host), r.cfg.Domains); r.bucket != "" {
		r.byHost = true
		return nil
	}
	if r.bucket, r.key, _ = strings.Cut(r.key, "/"); r.bucket == "" && r.key != "" {
		return bad("InvalidURI", "The path has no bucket.")
	}
	return nil
}

// bucketInHost returns "" for a host that names none. One domain may lie below another, so the longest counts.
func bucketInHost(host string, domains []string) (bucket string) {
	for _, domain := range domains {
		if host == domain {
			return ""
		}
		if name, ok := strings.CutSuffix(host, "."+domain); ok && (bucket == "" || len(name) < len(bucket)) {
			bucket = name
		}
	}
	return bucket
}

// Read reads the body as it was sent. A client that stalls or trickles is cut off.
func (r *request) Read(p []byte) (int, error) {
	began := time.Now()
	_ = r.control.SetReadDeadline(began.Add(clientPatience - r.stepWait))
	n, err := r.raw.Body.Read(p)
	r.stepWait, r.bodyEnded = r.stepWait+time.Since(began), errors.Is(err, io.EOF)
	if r.stepBytes += n; r.stepBytes >= readStep {
		r.stepBytes, r.stepWait = 0, 0
	}
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return n, bad("RequestTimeout", "Less than %d bytes have come in %v.", readStep, clientPatience)
	case err != nil && !errors.Is(err, io.EOF):
		return n, errIncomplete
	}
	_ = r.control.SetReadDeadline(time.Time{}) // or the server would take a long request for one whose client has gone
	return n, err
}

// Write writes the response's body.
func (r *request) Write(p []byte) (total int, err error) {
	for n := 0; total < len(p) && err == nil; total += n {
		_ = r.control.SetWriteDeadline(time.Now().Add(clientPatience))
		n, err = r.w.Write(p[total:min(total+writeStep, len(p))])
	}
	return total, err
}

func (r *request) set(name, value string) {
	if value != "" {
		r.w.Header().Set(name, value)
	}
}

func (r *request) reply(status int) error {
	if r.status != 0 {
		return nil
	}
	if r.header.Get("Expect") != "" && r.raw.ContentLength == 0 { // boto3 mistakes the next response otherwise
		r.w.WriteHeader(http.StatusContinue)
	}
	_ = r.control.SetWriteDeadline(time.Now().Add(clientPatience))
	// The server reads what is left of a small body before it answers.
	if r.raw.ContentLength != 0 && !r.bodyEnded {
		_ = r.control.SetReadDeadline(time.Now().Add(time.Second))
	}
	r.status = status
	r.w.WriteHeader(status)
	return nil
}

// replyXML goes on with a response that keepAlive has begun.
func (r *request) replyXML(status int, name string, body any) error {
	var text strings.Builder
	element := xml.StartElement{Name: xml.Name{Space: xmlNamespace, Local: name}}
	if name == "Error" {
		element.Name.Space = ""
	}
	if r.status == 0 {
		text.WriteString(xml.Header)
	}
	if err := xml.NewEncoder(&text).EncodeElement(body, element); err != nil {
		return err
	}
	r.set("Content-Type", "application/xml")
	r.set("Content-Length", strconv.Itoa(text.Len()))
	if _ = r.reply(status); r.raw.Method != http.MethodHead {
		_, _ = r.Write([]byte(text.String())) // nobody is left to tell
	}
	return nil
}

func (r *request) fail(operation string, err error) {
	answer, expected := refusalOf(err)
	if !expected {
		r.cfg.Log.Error("a request has failed", "operation", operation, "bucket", r.bucket, "key", r.key, "error", err)
	}
	if !r.cutShort {
		_ = r.replyXML(answer.status, "Error", struct {
			*refusal
			RequestID string `xml:"RequestId"`
		}{answer, r.w.Header().Get("X-Amz-Request-Id")})
	}
}

// keepAlive runs work, which must not touch the response. If that takes long, it
// answers 200 and sends spaces meanwhile, as S3 does. The outcome is then in the body.
func (r *request) keepAlive(work func() error) error {
	done := make(chan error, 1)
	go func() { done <- work() }()
	for tick := time.Tick(clientPatience / 2); ; {
		select {
		case err := <-done:
			return err
		case <-tick:
		}
		filler := " "
		if r.status == 0 {
			r.set("Content-Type", "application/xml")
			_, filler = r.reply(http.StatusOK), xml.Header
		}
		_, _ = r.Write([]byte(filler))
		_ = r.control.Flush()
	}
}

// readXML decodes a body whose checksums are right.
func (r *request) readXML(into any) error {
	b, err := r.openBody(maxXMLBytes, noAlgorithm)
	if err == nil {
		err = r.reserve(min(xmlGrowth*b.bound(), xmlMemory))
	}
	if err != nil {
		return err
	}
	text, err := io.ReadAll(b)
	marks := bytes.Count(text, []byte("<")) + bytes.Count(text, []byte("="))
	if err == nil && (marks > maxXMLMarks || xml.Unmarshal(text, into) != nil) {
		err = errXML
	}
	return err
}

// number returns a parameter of the query, which must not be negative, or fallback if it is absent.
func (r *request) number(name string, fallback int) (int, error) {
	if r.query.Get(name) == "" {
		return fallback, nil
	}
	n, err := strconv.ParseUint(r.query.Get(name), 10, 31)
	if err != nil {
		return 0, badArgument("%s must be a number from 0 to 2147483647.", name)
	}
	return int(n), nil
}

// isoTime is a time in XML.
type isoTime time.Time

func (t isoTime) MarshalText() ([]byte, error) {
	return time.Time(t).UTC().Truncate(time.Second).AppendFormat(nil, "2006-01-02T15:04:05.000Z"), nil
}

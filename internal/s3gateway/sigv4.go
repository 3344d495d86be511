package s3gateway

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	v4Algorithm     = "AWS4-HMAC-SHA256"
	v4Time          = "20060102T150405Z"
	unsignedPayload = "UNSIGNED-PAYLOAD"
	maxSkew         = 15 * time.Minute
	maxExpiry       = 7 * 24 * time.Hour
)

var (
	errExpired = denied("Request has expired")
	errNoDate  = denied("A signed request needs a valid Date or X-Amz-Date.")
	errSkewed  = &refusal{http.StatusForbidden, "RequestTimeTooSkewed", "The request's time is off; set the clock."}
	errV4Form  = bad("AuthorizationHeaderMalformed", "The signature lacks a part, or its scope is not that of S3.")
)

// authenticate sets r.access if the request is signed, and fails if it is signed wrongly.
func (r *request) authenticate() error {
	header, isPresigned := r.header.Get("Authorization"), r.query.Has("X-Amz-Algorithm") || r.query.Has("Signature")
	switch scheme, rest, _ := strings.Cut(header, " "); {
	case header != "" && isPresigned:
		return badArgument("The request is signed both in a header and in its query.")
	case scheme == v4Algorithm:
		return r.checkV4Header(rest)
	case scheme == "AWS":
		return r.checkV2Header(rest)
	case header != "":
		return badArgument("Sign with AWS4-HMAC-SHA256, or with version 2.")
	case r.query.Has("X-Amz-Algorithm"):
		return r.checkV4Query()
	case isPresigned:
		return r.checkV2Query()
	}
	return nil
}

func hmacSHA256(key []byte, text string) []byte {
	h := hmac.New(sha256.New, key)
	h.Write([]byte(text))
	return h.Sum(nil)
}

func hexSHA256(text []byte) string {
	sum := sha256.Sum256(text)
	return hex.EncodeToString(sum[:])
}

type derivedKey struct {
	scope string
	key   []byte
}

// signer checks the signatures of one request. Each but the first covers the one before it.
type signer struct {
	*derivedKey
	time, last string
}

// newSigner takes a credential, which is an access key and a scope. Any region will do.
func (r *request) newSigner(credential, at string) (*accessKey, *signer, error) {
	id, scope, _ := strings.Cut(credential, "/")
	parts := strings.Split(scope, "/")
	if len(parts) != 4 || parts[2] != "s3" || parts[3] != "aws4_request" || len(at) < 8 || parts[0] != at[:8] {
		return nil, nil, errV4Form
	}
	access, err := r.findKey(id)
	if err != nil {
		return nil, nil, err
	}
	derived := access.derived.Load()
	if derived == nil || derived.scope != scope {
		derived = &derivedKey{scope, []byte("AWS4" + access.Secret)}
		for _, part := range parts {
			derived.key = hmacSHA256(derived.key, part)
		}
		access.derived.Store(derived)
	}
	return access, &signer{derivedKey: derived, time: at}, nil
}

func (s *signer) matches(signature, text string) bool {
	return hmac.Equal([]byte(signature), hex.AppendEncode(nil, hmacSHA256(s.key, text)))
}

// check takes the kind of signature, as a suffix of the algorithm, and the hashes that it covers.
func (s *signer) check(signature, kind, hashes string) error {
	if s.last != "" {
		hashes = s.last + "\n" + hashes
	}
	if !s.matches(signature, v4Algorithm+kind+"\n"+s.time+"\n"+s.scope+"\n"+hashes) {
		return errSignature
	}
	s.last = signature
	return nil
}

func (r *request) signedAt() (time.Time, error) {
	text := cmp.Or(r.header.Get("X-Amz-Date"), r.header.Get("Date"))
	for _, layout := range []string{v4Time, http.TimeFormat, time.RFC1123Z, time.RFC1123, time.RFC850, time.ANSIC} {
		if at, err := time.Parse(layout, text); err == nil && at.Unix() >= 0 {
			if time.Since(at).Abs() > maxSkew {
				return at, errSkewed
			}
			return at, nil
		}
	}
	return time.Time{}, errNoDate
}

func (r *request) checkV4Header(text string) error {
	var credential, headers, signature string
	for field := range strings.SplitSeq(text, ",") {
		switch name, value, _ := strings.Cut(strings.TrimSpace(field), "="); name {
		case "Credential":
			credential = value
		case "SignedHeaders":
			headers = value
		case "Signature":
			signature = value
		}
	}
	at, err := r.signedAt()
	payload := r.header.Get("X-Amz-Content-Sha256")
	if err == nil && payload == "" {
		err = badRequest("The request needs the header X-Amz-Content-Sha256.")
	}
	if err != nil {
		return err
	}
	err = r.checkV4(credential, at.UTC().Format(v4Time), headers, payload, signature)
	r.liftHeaders()
	return err
}

func (r *request) checkV4Query() error {
	get := func(name string) string { return r.query.Get("X-Amz-" + name) }
	at, err := time.Parse(v4Time, get("Date"))
	seconds, badExpiry := strconv.ParseInt(get("Expires"), 10, 32)
	switch life := time.Duration(seconds) * time.Second; {
	case err != nil || badExpiry != nil || get("Algorithm") != v4Algorithm || life > maxExpiry:
		return bad("AuthorizationQueryParametersError",
			"The query needs an algorithm, a date, and a life of up to 7 days.")
	case time.Until(at) > maxSkew:
		return denied("Request is not valid yet")
	case time.Since(at) > life:
		return errExpired
	}
	payload := cmp.Or(get("Content-Sha256"), unsignedPayload)
	if slices.Contains(strings.Split(get("SignedHeaders"), ";"), "x-amz-content-sha256") {
		payload = r.header.Get("X-Amz-Content-Sha256")
	}
	if err := r.checkV4(get("Credential"), get("Date"), get("SignedHeaders"), payload, get("Signature")); err != nil {
		return err
	}
	if r.liftHeaders(); payload != unsignedPayload { // a header that is not signed must not override it
		r.header.Set("X-Amz-Content-Sha256", payload)
	}
	return checkOffered(r.header)
}

// liftHeaders takes the headers that a request has in its query.
func (r *request) liftHeaders() {
	for name, values := range r.query {
		if name = http.CanonicalHeaderKey(name); strings.HasPrefix(name, "X-Amz-") && r.header[name] == nil {
			r.header[name] = values
		}
	}
}

func (r *request) checkV4(credential, at, headers, payload, signature string) error {
	access, s, err := r.newSigner(credential, at)
	if err != nil {
		return err
	}
	signed := strings.Split(headers, ";")
	if !slices.Contains(signed, "host") {
		return errV4Form
	}
	for name := range r.header { // or whoever has a presigned URL could add a source to copy from
		if strings.HasPrefix(name, "X-Amz-") && name != "X-Amz-Content-Sha256" &&
			!slices.ContainsFunc(signed, func(s string) bool { return strings.EqualFold(s, name) }) {
			return denied("The header " + name + " is not signed.")
		}
	}
	rest := make([]byte, 0, 512)
	rest = append(append(append(rest, '\n'), canonicalQuery(r.query)...), '\n')
	for _, name := range signed {
		rest = append(append(append(append(rest, name...), ':'), r.signedValue(name)...), '\n')
	}
	tail := string(rest) + "\n" + headers + "\n" + payload
	over := func(path string) string { return hexSHA256([]byte(r.raw.Method + "\n" + path + tail)) }
	// Some clients send characters bare that they sign in their encoded form.
	if err = s.check(signature, "", over(r.sentPath)); err != nil {
		err = s.check(signature, "", over(escapePath(r.raw.URL.Path)))
	}
	if err == nil {
		r.access, r.seed = access, s
	}
	return err
}

func (r *request) signedValue(name string) string {
	switch name { // the server has taken these out of the headers
	case "host":
		return r.raw.Host
	case "transfer-encoding":
		return strings.Join(r.raw.TransferEncoding, ",")
	}
	value := strings.Join(r.header.Values(name), ",")
	for strings.Contains(value, "  ") {
		value = strings.ReplaceAll(value, "  ", " ")
	}
	return value
}

func escape(text string) string     { return strings.ReplaceAll(url.QueryEscape(text), "+", "%20") }
func escapePath(path string) string { return strings.ReplaceAll(escape(path), "%2F", "/") }

func canonicalQuery(query url.Values) string {
	var pairs [][2]string
	for name, values := range query {
		for _, value := range values {
			if name != "X-Amz-Signature" {
				pairs = append(pairs, [2]string{escape(name), escape(value)})
			}
		}
	}
	slices.SortFunc(pairs, func(a, b [2]string) int { return slices.Compare(a[:], b[:]) })
	var text strings.Builder
	for _, pair := range pairs {
		text.WriteString("&" + pair[0] + "=" + pair[1])
	}
	return strings.TrimPrefix(text.String(), "&")
}

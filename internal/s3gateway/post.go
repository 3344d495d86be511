package s3gateway

import (
	"cmp"
	"encoding/xml"
	"errors"
	"io"
	"math"
	"mime"
	"mime/multipart"
	"net/http"
	"net/url"
	"strings"
)

const maxFormBytes, maxFormFields = 64 << 10, 256

var errForm = bad("MalformedPOSTRequest", "The body must be multipart/form-data, with its fields before its file.")

// readForm returns the fields that come before the file. Their names are compared as those of headers are.
func readForm(from io.Reader, contentType string) (fields http.Header, file *multipart.Part, _ error) {
	kind, parameters, _ := mime.ParseMediaType(contentType)
	if kind != "multipart/form-data" {
		return nil, nil, errForm
	}
	form, room := multipart.NewReader(from, parameters["boundary"]), int64(maxFormBytes)
	for fields = (http.Header{}); len(fields) < maxFormFields; {
		next, err := form.NextRawPart()
		if errors.Is(err, io.EOF) {
			return nil, nil, badArgument("The form needs a field with the name file.")
		} else if err != nil {
			return nil, nil, errForm
		}
		if strings.EqualFold(next.FormName(), "file") {
			return fields, next, nil
		}
		value, err := io.ReadAll(io.LimitReader(next, room))
		if room -= int64(len(value) + len(next.FormName()) + 1); err != nil {
			return nil, nil, errForm
		} else if room <= 0 {
			break
		}
		fields.Set(next.FormName(), string(value))
	}
	return nil, nil, bad("MaxPostPreDataLengthExceeded", "A form may have %d fields with %d bytes together.",
		maxFormFields, maxFormBytes)
}

// formFile ends in an error if the form is cut short, or the file is smaller than its policy allows.
type formFile struct {
	*multipart.Part
	lacking int64
}

func (f *formFile) Read(p []byte) (int, error) {
	n, err := f.Part.Read(p)
	switch f.lacking -= int64(n); {
	case errors.Is(err, io.ErrUnexpectedEOF):
		err = errIncomplete
	case errors.Is(err, io.EOF) && f.lacking > 0:
		err = bad("EntityTooSmall", "The file is smaller than the policy allows.")
	}
	return n, err
}

// authenticateForm sets r.access from the signature of a form's policy.
func (r *request) authenticateForm(fields http.Header) (err error) {
	var access *accessKey
	policy, v4, v2 := fields.Get("Policy"), fields.Get("X-Amz-Signature"), fields.Get("Signature")
	switch {
	case policy == "" && v4 == "" && v2 == "":
		return errDenied
	case policy != "" && v4 != "" && fields.Get("X-Amz-Algorithm") == v4Algorithm:
		var s *signer
		access, s, err = r.newSigner(fields.Get("X-Amz-Credential"), fields.Get("X-Amz-Date"))
		if err == nil && !s.matches(v4, policy) {
			err = errSignature
		}
	case policy != "" && v2 != "":
		if access, err = r.findKey(fields.Get("AWSAccessKeyId")); err == nil && !access.matchesV2(v2, policy) {
			err = errSignature
		}
	default:
		err = badArgument("The form needs both a policy and its signature.")
	}
	if err == nil {
		r.access = access
	}
	return err
}

// postObject takes a file from a browser's form.
func (r *request) postObject() error {
	// The reader of forms would hold megabytes of a part's headers, before any signature is checked.
	form := &io.LimitedReader{R: r, N: 4 * maxFormBytes}
	fields, file, err := readForm(form, r.header.Get("Content-Type"))
	if form.N = math.MaxInt64; err != nil {
		return err
	}
	if r.key = strings.ReplaceAll(fields.Get("Key"), "${filename}", file.FileName()); r.key == "" {
		return badArgument("The form needs a field with the name key.")
	}
	if err := r.authenticateForm(fields); err != nil {
		return err
	}
	fields.Set("Key", r.key)
	fields.Set("Bucket", r.bucket)
	sizes, err := checkPolicy(fields)
	if r.header = fields; err != nil {
		return err
	}
	m, err := metadataInForm(fields)
	want, _, badChecksum := r.wantedChecksum(noAlgorithm)
	b := newBody(&formFile{file, sizes.least}, -1, min(sizes.most, maxPutBytes), want.algorithm)
	b.checksum = want
	if err = cmp.Or(r.admit(writing), err, badChecksum, b.expectMD5(fields)); err != nil {
		return err
	}
	if !isPrivate(fields.Get("Acl")) {
		return errNoACLs
	}
	d, err := r.write(b, m)
	if err != nil {
		return err
	}
	return r.replyToForm(d)
}

func metadataInForm(fields http.Header) (m metadata, err error) {
	if m, err = metadataIn(fields); err != nil || fields["Tagging"] == nil {
		return m, err
	}
	var t tagging
	if xml.Unmarshal([]byte(fields.Get("Tagging")), &t) != nil {
		return m, errXML
	}
	m.tags, err = t.encode(maxObjectTags)
	return m, err
}

func (r *request) replyToForm(d digest) error {
	r.setETag(d.etag())
	r.setChecksum(d)
	r.set("Location", r.location())
	next, err := url.Parse(cmp.Or(r.header.Get("Success_action_redirect"), r.header.Get("Redirect")))
	if err == nil && next.IsAbs() {
		outcome := "bucket=" + r.bucket + "&key=" + escape(r.key) + "&etag=" + escape(d.etag())
		next.RawQuery = strings.TrimPrefix(next.RawQuery+"&"+outcome, "&")
		r.set("Location", next.String())
		return r.reply(http.StatusSeeOther)
	}
	switch r.header.Get("Success_action_status") {
	case "200":
		return r.reply(http.StatusOK)
	case "201":
		return r.replyXML(http.StatusCreated, "PostResponse",
			struct{ Location, Bucket, Key, ETag string }{r.location(), r.bucket, r.key, d.etag()})
	default:
		return r.reply(http.StatusNoContent)
	}
}

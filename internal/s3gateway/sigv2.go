package s3gateway

import (
	"crypto/hmac"
	"crypto/sha1"
	"encoding/base64"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
)

// subresources are the parameters that name a feature of S3, whether FlatDFS offers it or not.
var subresources = []string{
	"accelerate", "acl", "analytics", "attributes", "cors", "delete", "encryption", "intelligent-tiering", "inventory",
	"legal-hold", "lifecycle", "location", "logging", "metrics", "notification", "object-lock", "ownershipControls",
	"policy", "policyStatus", "publicAccessBlock", "replication", "requestPayment", "restore", "retention", "select",
	"session", "tagging", "torrent", "uploadId", "uploads", "versioning", "versions", "website",
}

func (r *request) checkV2Header(text string) error {
	id, signature, ok := strings.Cut(text, ":")
	if !ok {
		return badArgument("The header Authorization must have an access key, a colon and a signature.")
	}
	if _, err := r.signedAt(); err != nil {
		return err
	}
	date := r.header.Get("Date")
	if r.header.Get("X-Amz-Date") != "" {
		date = ""
	}
	r.liftHeaders()
	return r.checkV2(id, signature, date)
}

func (r *request) checkV2Query() error {
	expires, err := strconv.ParseInt(r.query.Get("Expires"), 10, 64)
	if err != nil || time.Now().Unix() > expires {
		return errExpired
	}
	r.liftHeaders()
	for _, name := range []string{"content-md5", "content-type"} {
		if r.query.Has(name) && r.header.Get(name) == "" {
			r.header.Set(name, r.query.Get(name))
		}
	}
	return r.checkV2(r.query.Get("AWSAccessKeyId"), r.query.Get("Signature"), r.query.Get("Expires"))
}

func (key *accessKey) matchesV2(signature, text string) bool {
	h := hmac.New(sha1.New, []byte(key.Secret))
	h.Write([]byte(text))
	return hmac.Equal([]byte(signature), base64.StdEncoding.AppendEncode(nil, h.Sum(nil)))
}

func (r *request) checkV2(id, signature, date string) error {
	access, err := r.findKey(id)
	if err != nil {
		return err
	}
	lines := []string{r.raw.Method, r.header.Get("Content-Md5"), r.header.Get("Content-Type"), date}
	byLowerName := func(a, b string) int { return strings.Compare(strings.ToLower(a), strings.ToLower(b)) }
	for _, name := range slices.SortedFunc(maps.Keys(r.header), byLowerName) {
		if strings.HasPrefix(name, "X-Amz-") {
			lines = append(lines, strings.ToLower(name)+":"+strings.Join(r.header[name], ","))
		}
	}
	path, query := r.sentPath, ""
	if r.byHost {
		path = "/" + r.bucket + path
	}
	for _, name := range slices.Sorted(maps.Keys(r.query)) {
		if slices.Contains(subresources, name) || strings.HasPrefix(name, "response-") ||
			name == "partNumber" || name == "versionId" {
			if query += "&" + name; r.query.Get(name) != "" {
				query += "=" + r.query.Get(name)
			}
		}
	}
	head, query := strings.Join(lines, "\n")+"\n", strings.Replace(query, "&", "?", 1)
	// boto3 signs a bucket's path with a final slash that it does not send.
	if !access.matchesV2(signature, head+path+query) &&
		(r.key != "" || !access.matchesV2(signature, head+path+"/"+query)) {
		return errSignature
	}
	r.access = access
	return nil
}

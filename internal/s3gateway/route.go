package s3gateway

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
)

// need is what a request must be allowed before its operation runs.
type need int

const (
	// checksItself is for an operation whose keys are not in its path.
	checksItself need = iota
	// anyOfBucket needs the right to read something in the bucket.
	anyOfBucket
	// These are for the request's key or, if it has none, for the whole bucket.
	reading
	writing
)

type operation struct {
	name string
	need need
	run  func(*request) error
}

// These are by the method and, after a question mark, the parameter that picks the operation.
var (
	bucketOperations = map[string]operation{
		"PUT":             {"CreateBucket", writing, (*request).createBucket},
		"DELETE":          {"DeleteBucket", writing, (*request).deleteBucket},
		"HEAD":            {"HeadBucket", anyOfBucket, (*request).headBucket},
		"GET":             {"ListObjects", checksItself, (*request).listObjects},
		"POST":            {"PostObject", checksItself, (*request).postObject},
		"GET?versions":    {"ListObjectVersions", checksItself, (*request).listObjects},
		"GET?uploads":     {"ListMultipartUploads", checksItself, (*request).listUploads},
		"POST?delete":     {"DeleteObjects", checksItself, (*request).deleteObjects},
		"GET?cors":        {"GetBucketCors", reading, (*request).getCORS},
		"PUT?cors":        {"PutBucketCors", writing, (*request).putCORS},
		"DELETE?cors":     {"DeleteBucketCors", writing, (*request).deleteCORS},
		"GET?tagging":     {"GetBucketTagging", reading, (*request).getTags},
		"PUT?tagging":     {"PutBucketTagging", writing, (*request).putTags},
		"DELETE?tagging":  {"DeleteBucketTagging", writing, (*request).deleteTags},
		"GET?acl":         {"GetBucketAcl", anyOfBucket, (*request).getACL},
		"PUT?acl":         {"PutBucketAcl", writing, (*request).putACL},
		"GET?location":    {"GetBucketLocation", anyOfBucket, emptySetting("LocationConstraint")},
		"GET?versioning":  {"GetBucketVersioning", anyOfBucket, emptySetting("VersioningConfiguration")},
		"GET?policy":      {"GetBucketPolicy", anyOfBucket, noSetting("NoSuchBucketPolicy")},
		"GET?lifecycle":   {"GetBucketLifecycle", anyOfBucket, noSetting("NoSuchLifecycleConfiguration")},
		"GET?object-lock": {"GetObjectLock", anyOfBucket, noSetting("ObjectLockConfigurationNotFoundError")},
		"GET?encryption": {
			"GetBucketEncryption", anyOfBucket, noSetting("ServerSideEncryptionConfigurationNotFoundError"),
		},
	}
	objectOperations = map[string]operation{
		"GET":             {"GetObject", reading, (*request).getObject},
		"HEAD":            {"HeadObject", reading, (*request).getObject},
		"PUT":             {"PutObject", writing, (*request).putObject},
		"DELETE":          {"DeleteObject", writing, (*request).deleteObject},
		"GET?attributes":  {"GetObjectAttributes", reading, (*request).getAttributes},
		"GET?acl":         {"GetObjectAcl", reading, (*request).getACL},
		"PUT?acl":         {"PutObjectAcl", writing, (*request).putACL},
		"GET?tagging":     {"GetObjectTagging", reading, (*request).getTags},
		"PUT?tagging":     {"PutObjectTagging", writing, (*request).putTags},
		"DELETE?tagging":  {"DeleteObjectTagging", writing, (*request).deleteTags},
		"POST?uploads":    {"CreateMultipartUpload", writing, (*request).createUpload},
		"PUT?uploadId":    {"UploadPart", writing, (*request).uploadPart},
		"GET?uploadId":    {"ListParts", writing, (*request).listParts},
		"POST?uploadId":   {"CompleteMultipartUpload", writing, (*request).completeUpload},
		"DELETE?uploadId": {"AbortMultipartUpload", writing, (*request).abortUpload},
	}
)

// plainParameters pick no operation, and nor do those that begin with "x-" or "response-". Any
// other must be known, so that a request for a feature of S3 is never taken for a plain PUT or DELETE.
var plainParameters = []string{
	"AWSAccessKeyId", "Expires", "Signature", "bucket-region", "content-md5", "content-type", "continuation-token",
	"delimiter", "encoding-type", "fetch-owner", "key-marker", "list-type", "marker", "max-buckets", "max-keys",
	"max-parts", "max-uploads", "part-number-marker", "partNumber", "prefix", "start-after", "upload-id-marker",
	"version-id-marker", "versionId",
}

func (r *request) operation() (operation, error) {
	var picks []string
	for name := range r.query {
		if lower := strings.ToLower(name); !slices.Contains(plainParameters, name) &&
			!strings.HasPrefix(lower, "x-") && !strings.HasPrefix(lower, "response-") {
			picks = append(picks, name)
		}
	}
	table, method := objectOperations, r.raw.Method
	if r.key == "" {
		table = bucketOperations
	}
	switch {
	case r.bucket == "" && method == http.MethodGet:
		return operation{"ListBuckets", checksItself, (*request).listBuckets}, nil
	case r.bucket == "":
		return operation{}, errMethod
	}
	// A read may have parameters that mean nothing, such as one that defeats a cache.
	if method == http.MethodGet || method == http.MethodHead {
		picks = slices.DeleteFunc(picks, func(name string) bool { return !slices.Contains(subresources, name) })
	}
	slices.Sort(picks)
	if op, ok := table[strings.Join(append([]string{method}, picks...), "?")]; ok {
		return op, nil
	}
	if len(picks) == 0 {
		return operation{}, errMethod
	}
	return operation{}, notOffered(method + " with ?" + strings.Join(picks, "&"))
}

// serve returns the name of the operation, for logs and metrics.
func (r *request) serve() (name string, _ error) {
	if err := r.parse(); err != nil {
		return "Unknown", err
	}
	if r.raw.Method == http.MethodOptions {
		return "Preflight", r.preflight()
	}
	r.addCORSHeaders()
	op, unknown := r.operation()
	if name = op.name; unknown != nil {
		name = "Unknown"
	}
	err := r.authenticate()
	if err == nil {
		err = unknown
	}
	if err == nil {
		err = r.admit(op.need)
	}
	if err == nil {
		err = r.checkHeeded(name)
	}
	if err == nil {
		err = op.run(r)
	}
	return name, err
}

func (r *request) admit(n need) error {
	switch version := r.query.Get("versionId"); {
	case n == anyOfBucket && !r.maySee(r.bucket), n == reading && !r.may(reading, r.bucket, r.key),
		n == writing && !r.may(writing, r.bucket, r.key):
		return errDenied
	case r.bucket != "" && !isBucketName(r.bucket):
		return bad("InvalidBucketName",
			"A bucket's name has 3 to 63 small letters, digits, dots and hyphens, and is no IP address.")
	case version != "" && version != "null":
		return badArgument("FlatDFS keeps no versions; leave versionId out.")
	}
	if err := checkOffered(r.header); err != nil || r.key == "" {
		return err
	}
	if r.raw.Method == http.MethodPut || r.raw.Method == http.MethodPost {
		return cmp.Or(checkNewKey(r.key), checkKey(r.key))
	}
	return checkKey(r.key)
}

// checkOffered refuses what must not be accepted and ignored.
func checkOffered(header http.Header) error {
	for name, values := range header {
		rest, ok := strings.CutPrefix(name, "X-Amz-")
		switch value := values[0]; {
		case !ok:
		case strings.Contains(rest, "Server-Side-Encryption") && !strings.HasPrefix(rest, "Meta-"):
			return notOffered("encryption")
		case strings.HasPrefix(rest, "Object-Lock-"),
			rest == "Bucket-Object-Lock-Enabled" && !strings.EqualFold(value, "false"):
			return notOffered("object lock")
		case strings.HasPrefix(rest, "Grant-"), rest == "Object-Ownership" && value != "BucketOwnerEnforced",
			rest == "Acl" && !isPrivate(value):
			return errNoACLs
		case strings.HasSuffix(rest, "Expected-Bucket-Owner") && !strings.HasPrefix(rest, "Meta-") &&
			value != theOwner.ID:
			return denied("Every bucket's owner is " + theOwner.ID + ".")
		case rest == "Storage-Class" && value != "STANDARD":
			return bad("InvalidStorageClass", "FlatDFS has only the storage class STANDARD.")
		case rest == "Website-Redirect-Location", rest == "Write-Offset-Bytes", rest == "Rename-Source":
			return notOffered(name)
		}
	}
	return nil
}

func isPrivate(acl string) bool {
	return acl == "" || acl == "private" || acl == "bucket-owner-full-control"
}

// heededBy has the headers that hold a change back or narrow it, each with the operations that may have it.
// Some clients repeat an upload's condition in all its requests; it is tested at the completion.
var heededBy = map[string][]string{
	"If-Match":      {"PutObject", "CreateMultipartUpload", "UploadPart", "CompleteMultipartUpload", "DeleteObject"},
	"If-None-Match": {"PutObject", "CreateMultipartUpload", "UploadPart", "CompleteMultipartUpload"},

	"X-Amz-If-Match-Size":               {"DeleteObject"},
	"X-Amz-If-Match-Last-Modified-Time": {"DeleteObject"},
	"X-Amz-If-Match-Initiated-Time":     nil,
	"X-Amz-Copy-Source-Range":           {"UploadPart"},
	"If-Unmodified-Since":               nil,
	"Content-Range":                     nil,
}

// checkHeeded refuses a change that would do more than it was asked to.
func (r *request) checkHeeded(operation string) error {
	if r.raw.Method == http.MethodGet || r.raw.Method == http.MethodHead {
		return nil
	}
	if r.query.Has("partNumber") && !r.query.Has("uploadId") {
		return badArgument("A part needs its uploadId.")
	}
	for name := range r.header {
		if operations, ok := heededBy[name]; ok && !slices.Contains(operations, operation) {
			return notOffered(name + " with " + operation)
		}
	}
	return nil
}

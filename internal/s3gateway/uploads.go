package s3gateway

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// A multipart upload is a directory uploadsName/BUCKET/ID in the root, with a file for each part. Its extended
// attributes have the object's metadata, and in uploadXattr its key and kind of checksum, as a URL's query.
const (
	uploadsName = ".flatdfs-uploads"
	uploadXattr = "trusted.s3.upload"
	// maxUploads is for one bucket, since a listing has to read them all.
	maxUploads = 10_000
	// uploadsMemory is for that many with their keys, and partsMemory for the entries of all the parts of one.
	uploadsMemory, partsMemory = 20 << 20, 8 << 20
	// DefaultUploadLife is longer than any client waits before it resumes.
	DefaultUploadLife = 7 * 24 * time.Hour
)

// An ID begins with the time, so that uploads sort as they were begun.
var uploadPattern = regexp.MustCompile(`^[0-9a-f]{16}[A-Z2-7]{26}$`)

type upload struct {
	id, key   string
	folder    folder
	began     time.Time
	algorithm algorithm
	composite bool
	metadata
}

func (g *Gateway) uploadsFolder() folder { return folder(g.cfg.Root).in(uploadsName) }

func (up *upload) checksumType() string {
	return digest{checksum: checksum{algorithm: up.algorithm}, composite: up.composite}.checksumType()
}

func (r *request) createUpload() error {
	m, err := metadataIn(r.header)
	a, badAlgorithm := algorithmNamed(r.header.Get(checksumPrefix + "Algorithm"))
	if err = cmp.Or(err, badAlgorithm, r.needBucket()); err != nil {
		return err
	}
	kind := strings.ToUpper(r.header.Get(checksumPrefix + "Type"))
	up := &upload{algorithm: a, composite: a != noAlgorithm && a != crc64NVME && kind != fullObject}
	switch {
	case strings.HasSuffix(r.key, "/"):
		return errDirectoryBody
	case kind != "" && kind != up.checksumType(), kind == fullObject && algorithms[a].polynomial == 0:
		return badRequest("A checksum of the full object must be a CRC, and a composite one anything but CRC64NVME.")
	}
	const dots = 2
	if all, err := r.lookUp(r.ctx, r.uploadsFolder(), r.bucket); err == nil && all.OtherLinks+1-dots >= maxUploads {
		return badRequest("A bucket may have %d uploads under way; complete or abort some.", maxUploads)
	}
	up.id = fmt.Sprintf("%016x%s", time.Now().UnixNano(), rand.Text())
	about := url.Values{"key": {r.key}, "algorithm": {a.String()}, "type": {up.checksumType()}}
	xattrs, err := m.xattrs(uploadXattr, about.Encode())
	if err == nil { // the directories above it are implied, and get the same mode
		attrs := &wire.Attrs{Mode: new(uint32(0o700)), Xattrs: []byte(*xattrs)}
		err = r.mkdir(r.ctx, folder(r.cfg.Root), uploadsName+"/"+r.bucket+"/"+up.id, attrs)
	}
	if err != nil {
		return err
	}
	r.set(checksumPrefix+"Algorithm", a.String())
	r.set(checksumPrefix+"Type", up.checksumType())
	return r.replyXML(http.StatusOK, "InitiateMultipartUploadResult", struct {
		Bucket, Key string
		ID          string `xml:"UploadId"`
	}{r.bucket, r.key, up.id})
}

func (r *request) loadUpload(id string) (*upload, error) {
	if !uploadPattern.MatchString(id) {
		return nil, errNoUpload
	}
	up := &upload{id: id, folder: r.uploadsFolder().in(r.bucket).in(id)}
	dir, err := r.stat(r.ctx, up.folder, "")
	if isAbsent(err) {
		return nil, errNoUpload
	} else if err != nil {
		return nil, err
	}
	about, _ := url.ParseQuery(dir.xattr(uploadXattr))
	up.key, up.composite, up.began = about.Get("key"), about.Get("type") == composite, time.Unix(0, dir.AtimeNanos)
	up.metadata = dir.metadata()
	up.algorithm, err = algorithmNamed(about.Get("algorithm"))
	return up, err
}

// upload returns the request's. It must be for the request's key, to which the caller has shown its right.
func (r *request) upload() (*upload, error) {
	up, err := r.loadUpload(r.query.Get("uploadId"))
	if err == nil && up.key != r.key || errors.Is(err, errNoUpload) {
		return nil, cmp.Or[error](r.needBucket(), errNoUpload)
	}
	return up, err
}

func (g *Gateway) removeUpload(ctx context.Context, bucket, id string) error {
	err := g.remove(ctx, g.uploadsFolder().in(bucket), &wire.Remove{Path: []byte(id), Recursive: true})
	if err == nil { // this fails if there are others
		_ = g.remove(ctx, g.uploadsFolder(), &wire.Remove{Path: []byte(bucket), OnlyDirectory: true})
	} else if isAbsent(err) {
		return errNoUpload
	}
	return err
}

func (r *request) abortUpload() error {
	up, err := r.upload()
	if err == nil {
		err = r.removeUpload(r.ctx, r.bucket, up.id)
	}
	if err != nil {
		return err
	}
	return r.reply(http.StatusNoContent)
}

// collectUploads removes those that have had no new part for long. Every gateway does so.
func (g *Gateway) collectUploads(ctx context.Context) {
	for retry.Sleep(ctx, min(g.cfg.UploadLife/4, time.Hour)) == nil {
		buckets, _ := g.entries(ctx, g.uploadsFolder()) // the next round tries again
		for _, bucket := range buckets {
			uploads, _ := g.entries(ctx, g.uploadsFolder().in(string(bucket.Name)))
			for _, e := range uploads {
				if uploadPattern.Match(e.Name) && time.Since(time.Unix(0, e.MtimeNanos)) > g.cfg.UploadLife &&
					g.removeUpload(ctx, string(bucket.Name), string(e.Name)) == nil {
					g.cfg.Log.Info("an abandoned upload is removed",
						"bucket", string(bucket.Name), "id", string(e.Name))
				}
			}
		}
	}
}

// allUploads returns the bucket's, in the order of their keys and IDs.
func (r *request) allUploads() ([]*upload, error) {
	entries, err := r.entries(r.ctx, r.uploadsFolder().in(r.bucket))
	if err = cmp.Or(err, r.needBucket()); err != nil {
		return nil, err
	}
	var all errgroup.Group
	all.SetLimit(64)
	uploads := make([]*upload, len(entries))
	for i, e := range entries {
		all.Go(func() error {
			up, err := r.loadUpload(string(e.Name))
			if err == nil { // either would keep all its extended attributes in memory
				up.key, up.metadata, uploads[i] = strings.Clone(up.key), metadata{}, up
			} else if errors.Is(err, errNoUpload) {
				return nil
			}
			return err
		})
	}
	err = all.Wait()
	uploads = slices.DeleteFunc(uploads, func(up *upload) bool { return up == nil })
	slices.SortStableFunc(uploads, func(a, b *upload) int { return strings.Compare(a.key, b.key) })
	return uploads, err
}

func (r *request) listUploads() error {
	l, err := r.newListing("max-uploads", writing, uploadsMemory)
	if err != nil {
		return err
	}
	uploads, err := r.allUploads()
	if err != nil {
		return err
	}
	type listed struct {
		Key                             string
		ID                              string `xml:"UploadId"`
		Initiator, Owner                owner
		StorageClass                    string
		Initiated                       isoTime
		ChecksumAlgorithm, ChecksumType string `xml:",omitempty"`
	}
	l.after = r.query.Get("key-marker")
	reply := struct {
		Bucket, Prefix, KeyMarker, NextKeyMarker string
		Delimiter, EncodingType                  string `xml:",omitempty"`
		IDMarker                                 string `xml:"UploadIdMarker"`
		NextIDMarker                             string `xml:"NextUploadIdMarker"`
		MaxUploads                               int
		IsTruncated                              bool
		Upload                                   []listed
		CommonPrefixes                           []commonPrefix
	}{
		Bucket: r.bucket, Prefix: l.encode(l.prefix), KeyMarker: l.encode(l.after), Delimiter: l.encode(l.delimiter),
		EncodingType: r.query.Get("encoding-type"), IDMarker: r.query.Get("upload-id-marker"), MaxUploads: l.limit,
	}
	for _, up := range uploads {
		if !strings.HasPrefix(up.key, l.prefix) || up.key < l.after ||
			up.key == l.after && (reply.IDMarker == "" || up.id <= reply.IDMarker) {
			continue
		}
		common, enough := l.rollUp(up.key)
		if enough != nil || common == "" && l.take(up.key) != nil {
			break
		}
		if reply.NextIDMarker = up.id; common == "" {
			reply.Upload = append(reply.Upload, listed{
				l.encode(up.key), up.id, theOwner, theOwner, standard, isoTime(up.began),
				up.algorithm.String(), up.checksumType(),
			})
		}
	}
	reply.IsTruncated, reply.NextKeyMarker, reply.CommonPrefixes = l.truncated, l.encode(l.last), l.prefixes
	return r.replyXML(http.StatusOK, "ListMultipartUploadsResult", reply)
}

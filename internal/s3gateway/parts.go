package s3gateway

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fileio"
	"github.com/flatdfs/flatdfs/internal/xattr"
)

// These are the limits of S3.
const maxParts, minPartBytes = 10_000, 5 << 20

type part struct {
	number   int
	size     int64
	checksum checksum
	// file is nil once the upload is complete.
	file *object
}

// partList is what an object remembers of its upload. It is stored as the ID, a byte with the algorithm, and for
// each part its size as a varint and its checksum. If that is too long, the checksums are left out.
type partList struct {
	uploadID string
	list     []part
}

const uploadIDLength = 42

func (p partList) encode(a algorithm) string {
	out := append([]byte(p.uploadID), byte(a))
	for _, part := range p.list {
		if out = binary.AppendUvarint(out, uint64(part.size)); a != noAlgorithm {
			out = append(out, part.checksum.sum...)
		}
	}
	if len(out) > xattr.MaxValueLength && a != noAlgorithm {
		return p.encode(noAlgorithm)
	}
	return string(out)
}

// decodeParts returns none unless they add up to the size.
func decodeParts(stored []byte, size int64) (none partList) {
	if len(stored) <= uploadIDLength || int(stored[uploadIDLength]) >= len(algorithms) {
		return none
	}
	p, a := partList{uploadID: string(stored[:uploadIDLength])}, algorithm(stored[uploadIDLength])
	for rest, sum := stored[uploadIDLength+1:], algorithms[a].size; len(rest) > 0; {
		length, n := binary.Uvarint(rest)
		if n <= 0 || len(rest) < n+sum || length > uint64(size) {
			return none
		}
		p.list = append(p.list, part{len(p.list) + 1, int64(length), checksum{a, string(rest[n : n+sum])}, nil})
		rest, size = rest[n+sum:], size-int64(length)
	}
	if size != 0 {
		return none
	}
	return p
}

func (o *object) parts() partList {
	if o.digest == nil || o.digest.parts == 0 {
		return partList{}
	}
	return decodeParts([]byte(o.xattr(partsXattr)), o.Size)
}

func (r *request) partNumber() (int, error) {
	if n, err := r.number("partNumber", 0); err == nil && n >= 1 && n <= maxParts {
		return n, nil
	}
	return 0, badArgument("A part's number must be from 1 to %d.", maxParts)
}

func (r *request) uploadPart() error {
	number, err := r.partNumber()
	if err != nil {
		return err
	}
	up, err := r.upload()
	if err != nil {
		return err
	}
	if r.header["X-Amz-Copy-Source"] != nil {
		return r.whileStale(func() error { return r.copyPart(up, number) })
	}
	b, err := r.openObjectBody(up.algorithm)
	if err != nil {
		return err
	}
	u, err := r.receive(b)
	defer u.Drop()
	if err != nil {
		return err
	}
	d := b.digest()
	if err := r.commitPart(u, up, number, d); err != nil {
		return err
	}
	r.setETag(d.etag())
	r.set(d.checksum.algorithm.header(), d.checksumText())
	return r.reply(http.StatusOK)
}

func (r *request) commitPart(u fileio.Upload, up *upload, number int, d digest) error {
	options := fileio.Options{Bucket: string(up.folder), Unlink: true, Digest: d.encode()}
	_, err := u.Commit(r.ctx, fmt.Sprintf("%05d", number), options)
	if errors.Is(err, syscall.ENOENT) {
		return errNoUpload
	}
	return err
}

// storedParts returns those of an upload, in order.
func (r *request) storedParts(up *upload) (parts []part, _ error) {
	entries, err := r.entries(r.ctx, up.folder)
	for _, e := range entries {
		file := newObject(e)
		if number, err := strconv.Atoi(string(e.Name)); err == nil && file.digest != nil {
			parts = append(parts, part{number, file.Size, file.digest.checksum, &file})
		}
	}
	return parts, err
}

type listedPart struct {
	PartNumber   int
	LastModified *isoTime
	ETag         string `xml:",omitempty"`
	Size         int64
	Checksum     []element
}

type partsPage struct {
	PartsCount                                       int `xml:",omitempty"`
	PartNumberMarker, NextPartNumberMarker, MaxParts int
	IsTruncated                                      bool
	Part                                             []listedPart
}

func pageOfParts(parts []part, marker, limit string) (*partsPage, error) {
	after, badMarker := strconv.ParseUint(cmp.Or(marker, "0"), 10, 31)
	most, badLimit := strconv.ParseUint(cmp.Or(limit, strconv.Itoa(maxListed)), 10, 31)
	if badMarker != nil || badLimit != nil {
		return nil, badArgument("The marker and the limit of parts must be numbers.")
	}
	page := &partsPage{PartNumberMarker: int(after), MaxParts: min(int(most), maxListed)}
	for _, p := range parts {
		if p.number <= page.PartNumberMarker {
			continue
		}
		if page.IsTruncated = len(page.Part) == page.MaxParts; page.IsTruncated {
			break
		}
		listed := listedPart{PartNumber: p.number, Size: p.size}
		if listed.Checksum = checksumElement(p.checksum.algorithm, p.checksum.String()); p.file != nil {
			listed.LastModified, listed.ETag = new(isoTime(p.file.modified())), p.file.etag()
		}
		page.Part, page.NextPartNumberMarker = append(page.Part, listed), p.number
	}
	return page, nil
}

func (r *request) listParts() error {
	up, err := r.upload()
	if err == nil {
		err = r.reserve(partsMemory)
	}
	if err != nil {
		return err
	}
	parts, err := r.storedParts(up)
	page, refused := pageOfParts(parts, r.query.Get("part-number-marker"), r.query.Get("max-parts"))
	if err = cmp.Or(err, refused); err != nil {
		return err
	}
	return r.replyXML(http.StatusOK, "ListPartsResult", struct {
		Bucket, Key                     string
		ID                              string `xml:"UploadId"`
		Initiator, Owner                owner
		StorageClass                    string
		ChecksumAlgorithm, ChecksumType string `xml:",omitempty"`
		*partsPage
	}{r.bucket, r.key, up.id, theOwner, theOwner, standard, up.algorithm.String(), up.checksumType(), page})
}

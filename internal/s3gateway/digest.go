package s3gateway

import (
	"crypto/md5"
	"encoding/binary"
	"encoding/hex"
	"strconv"
)

const (
	fullObject, composite = "FULL_OBJECT", "COMPOSITE"
	compositeBit          = 0x80
)

// digest is what the master keeps with a file for as long as its bytes stay the same. It is stored as the
// MD5, the number of parts as a varint, a byte with the algorithm and compositeBit, and the checksum.
type digest struct {
	md5 [md5.Size]byte
	// parts is 0 unless it was a multipart upload. Then md5 is that of the parts' MD5s.
	parts    int
	checksum checksum
	// composite is set if the checksum is that of the parts' checksums.
	composite bool
}

func (d digest) encode() string {
	kind := byte(d.checksum.algorithm)
	if d.composite {
		kind |= compositeBit
	}
	return string(append(binary.AppendUvarint(d.md5[:], uint64(d.parts)), kind)) + d.checksum.sum
}

// decodeDigest returns nil for none, and for one that a later release has written.
func decodeDigest(stored []byte) *digest {
	if len(stored) < md5.Size {
		return nil
	}
	parts, n := binary.Uvarint(stored[md5.Size:])
	if n <= 0 || parts > maxParts || len(stored) == md5.Size+n {
		return nil
	}
	kind, sum := stored[md5.Size+n], stored[md5.Size+n+1:]
	a := algorithm(kind &^ compositeBit)
	if int(a) >= len(algorithms) || len(sum) != algorithms[a].size {
		return nil
	}
	return &digest{[md5.Size]byte(stored), int(parts), checksum{a, string(sum)}, kind&compositeBit != 0}
}

func (d digest) etag() string {
	tag := hex.EncodeToString(d.md5[:])
	if d.parts > 0 {
		tag += "-" + strconv.Itoa(d.parts)
	}
	return `"` + tag + `"`
}

func (d digest) checksumText() string {
	if d.composite {
		return d.checksum.String() + "-" + strconv.Itoa(d.parts)
	}
	return d.checksum.String()
}

func (d digest) checksumType() string {
	switch {
	case d.checksum.algorithm == noAlgorithm:
		return ""
	case d.composite:
		return composite
	default:
		return fullObject
	}
}

func (d digest) checksumElements() []element {
	return checksumElement(d.checksum.algorithm, d.checksumText())
}

func (r *request) setChecksum(d digest) {
	r.set(d.checksum.algorithm.header(), d.checksumText())
	r.set(checksumPrefix+"Type", d.checksumType())
}

// setETag keeps the header's usual spelling, on which some clients rely.
func (r *request) setETag(tag string) { r.w.Header()["ETag"] = []string{tag} }

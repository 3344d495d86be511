package s3gateway

import (
	"crypto/sha1"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/xml"
	"hash"
	"hash/crc32"
	"hash/crc64"
	"net/http"
	"strings"
)

// algorithm is that of a checksum. The values are stored.
type algorithm uint8

const (
	noAlgorithm algorithm = iota
	crc32IEEE
	crc32C
	crc64NVME
	sha1Sum
	sha256Sum
)

// crc64Polynomial is that of NVMe, with its bits reversed.
const crc64Polynomial = 0x9a6c9329ac4bc9b5

var (
	crc32CTable = crc32.MakeTable(crc32.Castagnoli)
	crc64Table  = crc64.MakeTable(crc64Polynomial)
)

var algorithms = [...]struct {
	name       string
	size       int
	new        func() hash.Hash
	polynomial uint64 // of a CRC
}{
	crc32IEEE: {"CRC32", 4, func() hash.Hash { return crc32.NewIEEE() }, crc32.IEEE},
	crc32C:    {"CRC32C", 4, func() hash.Hash { return crc32.New(crc32CTable) }, crc32.Castagnoli},
	crc64NVME: {"CRC64NVME", 8, func() hash.Hash { return crc64.New(crc64Table) }, crc64Polynomial},
	sha1Sum:   {"SHA1", sha1.Size, sha1.New, 0},
	sha256Sum: {"SHA256", sha256.Size, sha256.New, 0},
}

const checksumPrefix = "X-Amz-Checksum-"

func (a algorithm) String() string { return algorithms[a].name }
func (a algorithm) header() string { return checksumPrefix + a.String() }

// algorithmNamed returns noAlgorithm for "".
func algorithmNamed(name string) (algorithm, error) {
	for a := range algorithms {
		if strings.EqualFold(algorithms[a].name, name) {
			return algorithm(a), nil
		}
	}
	return 0, badRequest("A checksum must be one of CRC32, CRC32C, CRC64NVME, SHA1 and SHA256.")
}

// checksum is that of an object or of a part. The zero value is none.
type checksum struct {
	algorithm algorithm
	sum       string
}

func (c checksum) String() string { return base64.StdEncoding.EncodeToString([]byte(c.sum)) }

func parseChecksum(a algorithm, text string) (checksum, error) {
	sum, err := base64.StdEncoding.DecodeString(text)
	if err != nil || len(sum) != algorithms[a].size {
		return checksum{}, bad("BadDigest", "The value of %s is not such a checksum in base64.", a.header())
	}
	return checksum{a, string(sum)}, nil
}

// checksumIn returns the text of the one that is among some headers, if any.
func checksumIn(header http.Header) (a algorithm, text string, err error) {
	for name, values := range header {
		rest, ok := strings.CutPrefix(name, checksumPrefix)
		if !ok || rest == "Algorithm" || rest == "Type" || rest == "Mode" {
			continue
		}
		if a != noAlgorithm {
			return 0, "", badRequest("A request may have only one checksum.")
		}
		if a, err = algorithmNamed(rest); err != nil {
			return 0, "", err
		}
		text = values[0]
	}
	return a, text, nil
}

func errWrongChecksum(a algorithm) error {
	return bad("BadDigest", "The %s is not that of what has arrived.", a)
}

// then returns the CRC of two pieces in a row, from that of each and the length of the second.
func (c checksum) then(next checksum, length int64) checksum {
	size, polynomial := len(next.sum), algorithms[next.algorithm].polynomial
	number := func(c checksum) uint64 {
		return binary.BigEndian.Uint64([]byte(strings.Repeat("\x00", 8-len(c.sum)) + c.sum))
	}
	// The bits are reversed, so the highest is the coefficient of x⁰.
	one := uint64(1) << (8*size - 1)
	times := func(a, b uint64) (product uint64) {
		for bit := one; bit != 0; bit, b = bit>>1, b>>1^polynomial*(b&1) {
			if a&bit != 0 {
				product ^= b
			}
		}
		return product
	}
	shifted := number(c)
	for power := one >> 8; length > 0; length, power = length>>1, times(power, power) {
		if length&1 != 0 {
			shifted = times(shifted, power)
		}
	}
	return checksum{next.algorithm, string(binary.BigEndian.AppendUint64(nil, shifted^number(next))[8-size:])}
}

// element is one of XML whose name is known only at run time.
type element struct {
	XMLName xml.Name
	Value   string `xml:",chardata"`
}

func checksumElement(a algorithm, text string) []element {
	if a == noAlgorithm {
		return nil
	}
	return []element{{xml.Name{Local: "Checksum" + a.String()}, text}}
}

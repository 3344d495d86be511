package s3gateway

import (
	"bufio"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"hash"
	"io"
	"net/http"
	"strconv"
	"strings"
)

// maxTrailers also counts the empty lines between them, which clients differ in.
const maxTrailers = 16

var emptySHA256 = hexSHA256(nil)

// chunks decodes a body in aws-chunked. It returns a chunk's bytes before it has checked
// its signature, so nothing may be committed until it has returned io.EOF.
type chunks struct {
	from *bufio.Reader
	// signer is nil if the chunks have no signatures.
	signer   *signer
	trailers http.Header

	left      int64 // of the present chunk
	signature string
	hash      hash.Hash // nil before the first chunk
	ended     bool
}

func newChunks(from io.Reader, s *signer) *chunks {
	return &chunks{from: bufio.NewReader(from), signer: s, trailers: http.Header{}}
}

func (c *chunks) Read(p []byte) (n int, err error) {
	if c.left == 0 && !c.ended {
		if err := c.next(); err != nil {
			return 0, err
		}
	}
	if c.ended {
		return 0, io.EOF
	}
	n, err = c.from.Read(p[:min(int64(len(p)), c.left)])
	if c.left -= int64(n); c.signer != nil {
		c.hash.Write(p[:n])
	}
	return n, notAtEnd(err)
}

func notAtEnd(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, bufio.ErrBufferFull) {
		return errIncomplete
	}
	return err
}

func (c *chunks) line() (string, error) {
	line, err := c.from.ReadSlice('\n')
	return strings.TrimRight(string(line), "\r\n"), err
}

func (c *chunks) checkChunk() error {
	if c.signer == nil {
		return nil
	}
	return c.signer.check(c.signature, "-PAYLOAD", emptySHA256+"\n"+hex.EncodeToString(c.hash.Sum(nil)))
}

// next ends one chunk, and starts the one after it.
func (c *chunks) next() error {
	if c.hash == nil {
		c.hash = sha256.New()
	} else if rest, err := c.line(); err != nil {
		return notAtEnd(err)
	} else if rest != "" {
		return errIncomplete
	} else if err := c.checkChunk(); err != nil {
		return err
	}
	line, err := c.line()
	if err != nil {
		return notAtEnd(err)
	}
	size, extension, _ := strings.Cut(line, ";")
	length, err := strconv.ParseUint(size, 16, 63)
	if err != nil {
		return errIncomplete
	}
	c.left, c.signature = int64(length), strings.TrimPrefix(extension, "chunk-signature=")
	if c.hash.Reset(); length > 0 {
		return nil
	}
	if err = c.checkChunk(); err == nil {
		err = c.readTrailers()
	}
	c.ended = err == nil
	return err
}

func (c *chunks) readTrailers() error {
	var signed, signature string
	for range maxTrailers {
		line, err := c.line()
		if name, value, ok := strings.Cut(line, ":"); strings.EqualFold(name, "x-amz-trailer-signature") {
			signature = strings.TrimSpace(value)
		} else if ok {
			c.trailers.Set(name, strings.TrimSpace(value))
			signed += strings.ToLower(name) + ":" + strings.TrimSpace(value) + "\n"
		} else if line != "" {
			break
		}
		switch {
		case err == nil:
		case !errors.Is(err, io.EOF):
			return notAtEnd(err)
		case c.signer != nil && signed != "":
			return c.signer.check(signature, "-TRAILER", hexSHA256([]byte(signed)))
		default:
			return nil
		}
	}
	return errIncomplete
}

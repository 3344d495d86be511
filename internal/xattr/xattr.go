// Package xattr holds all extended attributes of a file in one string, which is how they travel and are stored.
package xattr

import (
	"encoding/binary"
	"iter"
	"maps"
	"slices"
	"strings"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
)

// The first two limits are those of Linux.
const (
	MaxNameLength  = 255
	MaxValueLength = 64 << 10
	// MaxSetLength bounds a Set, in which each attribute takes up to 5 bytes beside its name and value.
	MaxSetLength = 96 << 10
)

// Set is attributes in the byte order of their names. Each is the length of its name as a varint, the name,
// the length of its value, and the value. Equal attributes give equal Sets. The zero value has none.
type Set string

var errMalformed = fserr.New(fserr.ErrInvalid, "the extended attributes are malformed or out of order")

// New returns the Set of these attributes.
func New(attrs map[string][]byte) (Set, error) {
	var out []byte
	for _, name := range slices.Sorted(maps.Keys(attrs)) {
		out = appendField(appendField(out, name), string(attrs[name]))
	}
	return Parse(out)
}

// Parse checks and copies an encoded Set.
func Parse(encoded []byte) (Set, error) {
	if len(encoded) > MaxSetLength {
		return "", fserr.New(syscall.E2BIG,
			"the extended attributes of a file may take %d bytes together", MaxSetLength)
	}
	set := string(encoded)
	for rest, last := set, ""; rest != ""; {
		name, value, next, ok := cut(rest)
		if !ok {
			return "", errMalformed
		}
		if err := check(name, value); err != nil {
			return "", err
		}
		if name <= last {
			return "", errMalformed
		}
		rest, last = next, name
	}
	return Set(set), nil
}

func check(name, value string) error {
	switch {
	case name == "" || len(name) > MaxNameLength || strings.IndexByte(name, 0) >= 0:
		return fserr.New(fserr.ErrInvalid,
			"the name of an extended attribute needs 1 to %d bytes, none of them NUL", MaxNameLength)
	case len(value) > MaxValueLength:
		return fserr.New(syscall.E2BIG, "the value of an extended attribute may have %d bytes", MaxValueLength)
	}
	return nil
}

func appendField(out []byte, field string) []byte {
	return append(binary.AppendUvarint(out, uint64(len(field))), field...)
}

// cutField refuses a length that is not in its shortest form, so that a Set has only one encoding.
func cutField(s string) (field, rest string, ok bool) {
	length, n := binary.Uvarint([]byte(s[:min(len(s), binary.MaxVarintLen32)]))
	if n <= 0 || n > 1 && s[n-1] == 0 || length > uint64(len(s)-n) {
		return "", "", false
	}
	return s[n:][:length], s[n:][length:], true
}

func cut(s string) (name, value, rest string, ok bool) {
	if name, rest, ok = cutField(s); ok {
		value, rest, ok = cutField(rest)
	}
	return name, value, rest, ok
}

// All yields the names and values, in order.
func (s Set) All() iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		for name, value, rest, ok := cut(string(s)); ok && yield(name, value); {
			name, value, rest, ok = cut(rest)
		}
	}
}

// Get returns the value of one attribute.
func (s Set) Get(name string) (value string, ok bool) {
	for n, v := range s.All() {
		if n == name {
			return v, true
		}
	}
	return "", false
}

// With returns the Set in which name has that value or, if value is nil, is absent.
func (s Set) With(name string, value *string) (Set, error) {
	var before, after []byte
	for n, v := range s.All() {
		if n < name {
			before = appendField(appendField(before, n), v)
		} else if n > name {
			after = appendField(appendField(after, n), v)
		}
	}
	if value != nil {
		if err := check(name, *value); err != nil {
			return "", err
		}
		before = appendField(appendField(before, name), *value)
	}
	return Parse(append(before, after...))
}

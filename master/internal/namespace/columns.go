package namespace

import (
	"bytes"
	"encoding/binary"
	"errors"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// The rows of inodes, their extras and outcomes come by the million, so each list is packed into one
// msgpack byte string. That halves their size in etcd, and saves the codec's reflection when a master
// loads them.
//
// Each number in a row is stored as a signed varint: its difference, modulo 2^64, from the same field of the
// previous row, or from 0 in the first row. An inode's numbers are followed by its name, and then by its link
// target. Those of its extras are followed by its digest.
type (
	inodeRows   []inodeRow
	outcomeRows []outcomeRow
	extraRows   []extraRow
	keptRows    []keptRow

	inodeNumbers   [15]uint64
	outcomeNumbers [7]uint64
	extraNumbers   [5]uint64
	keptNumbers    [8]uint64
)

var errBadRows = errors.New("packed rows are cut short")

// appendNumbers encodes row as differences from last, and then overwrites last with row.
func appendNumbers(out []byte, last, row []uint64) []byte {
	for i, n := range row {
		out, last[i] = binary.AppendVarint(out, int64(n-last[i])), n
	}
	return out
}

// readNumbers decodes one row in place. On entry, row must hold the previous row.
func readNumbers(in []byte, row []uint64) (rest []byte, ok bool) {
	for i := range row {
		delta, n := binary.Varint(in)
		if n <= 0 {
			return nil, false
		}
		row[i], in = row[i]+uint64(delta), in[n:]
	}
	return in, true
}

func (rows inodeRows) MarshalBinary() ([]byte, error) {
	out := make([]byte, 0, 48*len(rows))
	var last inodeNumbers
	for i := range rows {
		r := &rows[i]
		out = appendNumbers(out, last[:], []uint64{
			uint64(r.Slot), uint64(r.KindMode), uint64(r.Generation), uint64(r.Parent),
			uint64(r.UID), uint64(r.GID), uint64(r.ModTime),
			uint64(r.Size), uint64(r.Version), uint64(r.Exponents),
			uint64(r.Block), uint64(r.Set), uint64(r.Size) - uint64(r.Length),
			uint64(len(r.Name)), uint64(len(r.Target)),
		})
		out = append(append(out, r.Name...), r.Target...)
	}
	return out, nil
}

func (rows *inodeRows) UnmarshalBinary(data []byte) error {
	in := bytes.Clone(data) // the rows point into it
	*rows = make(inodeRows, 0, inodesPerPage)
	for v := new(inodeNumbers); len(in) > 0; {
		var ok bool
		in, ok = readNumbers(in, v[:])
		name, target := v[13], v[14]
		if !ok || name > uint64(len(in)) || target > uint64(len(in))-name {
			return errBadRows
		}
		*rows = append(*rows, inodeRow{
			Slot: slot(v[0]), KindMode: uint16(v[1]), Generation: uint32(v[2]), Parent: slot(v[3]),
			UID: uint32(v[4]), GID: uint32(v[5]), ModTime: Time(v[6]),
			Size: int64(v[7]), Version: ident.Version(v[8]), Exponents: uint8(v[9]),
			Block: ident.Block(v[10]), Set: ident.Set(v[11]), Length: uint32(v[7] - v[12]),
			Name: in[:name], Target: in[name:][:target],
		})
		in = in[name+target:]
	}
	return nil
}

func (rows outcomeRows) MarshalBinary() ([]byte, error) {
	out := make([]byte, 0, 16*len(rows))
	var last outcomeNumbers
	for _, r := range rows {
		var failed uint64
		if r.Failed {
			failed = 1
		}
		out = appendNumbers(out, last[:], []uint64{
			uint64(r.Session), uint64(r.Sequence), failed, uint64(r.Code),
			uint64(r.Inode), uint64(r.Version), uint64(r.Grant),
		})
	}
	return out, nil
}

func (rows *outcomeRows) UnmarshalBinary(in []byte) error {
	for v := new(outcomeNumbers); len(in) > 0; {
		var ok bool
		if in, ok = readNumbers(in, v[:]); !ok {
			return errBadRows
		}
		*rows = append(*rows, outcomeRow{
			Session: ident.Session(v[0]), Sequence: Sequence(v[1]), Failed: v[2] != 0, Code: wire.Code(v[3]),
			Inode: ident.Inode(v[4]), Version: ident.Version(v[5]), Grant: ident.Block(v[6]),
		})
	}
	return nil
}

func (rows extraRows) MarshalBinary() ([]byte, error) {
	out := make([]byte, 0, 8*len(rows))
	var last extraNumbers
	for _, r := range rows {
		out = appendNumbers(out, last[:], []uint64{
			uint64(r.Slot), uint64(r.ChangeTime), uint64(r.AccessOffset), uint64(r.Xattrs), uint64(len(r.Digest)),
		})
		out = append(out, r.Digest...)
	}
	return out, nil
}

func (rows *extraRows) UnmarshalBinary(in []byte) error {
	for v := new(extraNumbers); len(in) > 0; {
		var ok bool
		if in, ok = readNumbers(in, v[:]); !ok || v[4] > uint64(min(len(in), wire.MaxDigestLength)) {
			return errBadRows
		}
		*rows = append(*rows, extraRow{slot(v[0]), Time(v[1]), Time(v[2]), xattrID(v[3]), Digest(in[:v[4]])})
		in = in[v[4]:]
	}
	return nil
}

func (rows keptRows) MarshalBinary() ([]byte, error) {
	out := make([]byte, 0, 16*len(rows))
	var last keptNumbers
	for _, r := range rows {
		out = appendNumbers(out, last[:], []uint64{
			uint64(r.Slot), uint64(r.Of), uint64(r.Parent), uint64(r.Died), uint64(r.Stored),
			uint64(r.Owner), uint64(r.Links), uint64(r.Flags),
		})
	}
	return out, nil
}

func (rows *keptRows) UnmarshalBinary(in []byte) error {
	for v := new(keptNumbers); len(in) > 0; {
		var ok bool
		if in, ok = readNumbers(in, v[:]); !ok {
			return errBadRows
		}
		*rows = append(*rows, keptRow{
			Slot: slot(v[0]), Of: slot(v[1]), Parent: ident.Inode(v[2]), Died: position(v[3]), Stored: int64(v[4]),
			Owner: snapshotID(v[5]), Links: uint32(v[6]), Flags: keptFlags(v[7]),
		})
	}
	return nil
}

// Package journal keeps the master's log and checkpoint in etcd.
//
//	/flatdfs/leader               the election key
//	/flatdfs/log/head             format, last record, last record that the pages reflect
//	/flatdfs/log/<record>/<part>  a record; a large one has several parts
//	/flatdfs/page/<name>          a page of the checkpoint
//	/flatdfs/restored             the head as it was restored, if this etcd was filled from a backup
//
// Pages are overwritten one at a time, so together they are not a consistent snapshot. Replaying the log from
// the checkpoint's record onwards makes them consistent; see package namespace.
package journal

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/hashicorp/go-msgpack/v2/codec"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
)

const (
	// LeaderKey is the key of the election.
	LeaderKey = "/flatdfs/leader"

	logPrefix   = "/flatdfs/log/"
	headKey     = logPrefix + "head"
	pagePrefix  = "/flatdfs/page/"
	restoredKey = "/flatdfs/restored"
)

// The first byte of a part says whether the record ends with it.
const (
	morePart = 0
	lastPart = 1
)

// splitRecord returns the values of a record's parts.
func splitRecord(record []byte) (parts []string) {
	for len(record) > 0 {
		n, flag := min(len(record), maxTxnBytes-1), rune(morePart)
		if n == len(record) {
			flag = lastPart
		}
		parts, record = append(parts, string(flag)+string(record[:n])), record[n:]
	}
	return parts
}

func partKey(seq namespace.Seq, part int) string {
	return fmt.Sprintf("%s%016x/%04x", logPrefix, seq, part)
}

func parsePartKey(key string) (namespace.Seq, int, error) {
	seqText, partText, _ := strings.Cut(strings.TrimPrefix(key, logPrefix), "/")
	seq, errSeq := strconv.ParseUint(seqText, 16, 64)
	part, errPart := strconv.ParseUint(partText, 16, 16)
	if errSeq != nil || errPart != nil {
		return 0, 0, fmt.Errorf("etcd holds the unknown key %q", key)
	}
	return namespace.Seq(seq), int(part), nil
}

// head is the value of headKey, which every transaction rewrites. Like a record, it is stored as the format
// version followed by an array.
type head struct {
	_struct      bool `codec:",toarray"`
	Last         namespace.Seq
	Checkpointed namespace.Seq
	Epoch        ident.Epoch // of the last record
	Restoring    bool        // a restore has begun and not ended
	// Format is that of the last record. It has an older release refuse the journal before it reads any of it.
	Format namespace.Format `codec:"-"`
}

var msgpack = &codec.MsgpackHandle{WriteExt: true}

func (h head) encode() string {
	var out []byte
	e := codec.NewEncoderBytes(&out, msgpack)
	e.MustEncode(max(h.Format, 1))
	e.MustEncode(h)
	return string(out)
}

func decodeHead(data []byte) (h head, err error) {
	d := codec.NewDecoderBytes(data, msgpack)
	var version uint64
	if err = d.Decode(&version); err == nil && version > uint64(namespace.FormatVersion) {
		return h, namespace.ErrNewerFormat
	}
	if err == nil {
		err = d.Decode(&h)
	}
	if h.Format = namespace.Format(version); err != nil || version == 0 || h.Checkpointed > h.Last {
		return head{}, fmt.Errorf("the key %s in etcd is malformed", headKey)
	}
	return h, nil
}

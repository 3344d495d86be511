package journal

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math"
	"strings"

	"github.com/hashicorp/go-msgpack/v2/codec"
	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// A backup holds the journal's keys in any order. It starts with backupTitle, a line of text that names the
// cluster. Then come msgpack values: the format version, an array [key, value] for each key, and an array
// with an empty key that ends the list. The last 32 bytes are the SHA-256 of everything before them.
const backupTitle = wire.BackupPrefix + "%016x\n"

type backupEntry struct {
	_struct bool `codec:",toarray"`
	Key     string
	Value   []byte
}

// backup is a backup that is being written.
type backup struct {
	out   io.Writer
	feeds *feeds
	feed  *feed
	last  namespace.Seq // the newest record in it
}

// Backup writes the journal to out. It may run concurrently with Append.
//
// It does not read at a fixed revision, so etcd can be compacted meanwhile. The pages that it copies are
// therefore from different moments. It also copies every record that is written during the backup, and
// replaying those over the pages gives a consistent state: the one at the end of the backup.
func (w *Writer) Backup(ctx context.Context, cluster ident.Cluster, format namespace.Format, out io.Writer) error {
	sum := sha256.New()
	feed, cancel := w.feeds.subscribe()
	defer cancel()
	b := &backup{out: io.MultiWriter(out, sum), feeds: w.feeds, feed: feed}
	if _, err := fmt.Fprintf(b.out, backupTitle, uint64(cluster)); err != nil {
		return err
	}
	if err := b.write(format); err != nil {
		return err
	}
	if err := b.copyKeys(ctx, w.etcd); err != nil {
		return err
	}
	if err := b.write(backupEntry{}); err != nil {
		return err
	}
	_, err := out.Write(sum.Sum(nil))
	return err
}

func (b *backup) copyKeys(ctx context.Context, etcd clientv3.KV) error {
	start, _, _, err := readHead(ctx, etcd)
	if err != nil {
		return err
	}
	b.last = start.Last
	copyKey := func(kv *mvccpb.KeyValue) error {
		if err := b.write(backupEntry{Key: string(kv.Key), Value: kv.Value}); err != nil {
			return err
		}
		return b.copyFeed()
	}
	if err := scan(ctx, etcd, partKey(start.Checkpointed+1, 0), partKey(start.Last+1, 0), 0, copyKey); err != nil {
		return err
	}
	// A checkpoint may have deleted records during that scan. If so, the pages, which are read next, already
	// contain their changes. Read the head again to learn from which record a replay must start.
	base, _, _, err := readHead(ctx, etcd)
	if err != nil {
		return err
	}
	if err := scanPages(ctx, etcd, copyKey); err != nil {
		return err
	}
	end, _, _, err := readHead(ctx, etcd)
	for err == nil && b.last < end.Last {
		select {
		case <-b.feed.more:
			err = b.copyRecords(end.Last)
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	if err != nil {
		return err
	}
	end.Checkpointed = base.Checkpointed
	return b.write(backupEntry{Key: headKey, Value: []byte(end.encode())})
}

func (b *backup) copyFeed() error { return b.copyRecords(math.MaxUint64) }

// copyRecords empties the feed. It writes the records that the backup lacks, up to number limit, and discards
// the rest.
func (b *backup) copyRecords(limit namespace.Seq) error {
	records, err := b.feeds.take(b.feed)
	for _, r := range records {
		if r.seq <= b.last || r.seq > limit {
			continue
		}
		for i, part := range splitRecord(r.data) {
			if err := b.write(backupEntry{Key: partKey(r.seq, i), Value: []byte(part)}); err != nil {
				return err
			}
		}
		b.last = r.seq
	}
	return err
}

func (b *backup) write(value any) error {
	var encoded []byte
	codec.NewEncoderBytes(&encoded, msgpack).MustEncode(value)
	_, err := b.out.Write(encoded)
	return err
}

var errBadBackup = errors.New("the backup is damaged or incomplete")

// readBackup calls visit for each entry. The checksum can only be verified after the last one, so visit must
// do nothing that cannot be undone if readBackup then fails.
func readBackup(file io.Reader, visit func(backupEntry) error) error {
	buffered, sum := bufio.NewReader(file), sha256.New()
	in := io.TeeReader(buffered, sum) // hashes exactly what the decoder takes
	title := make([]byte, len(fmt.Sprintf(backupTitle, 0)))
	if _, err := io.ReadFull(in, title); err != nil || !bytes.HasPrefix(title, []byte(wire.BackupPrefix)) {
		return errors.New("the file is no backup of FlatDFS; make one with: flatdfs backup")
	}
	d := codec.NewDecoder(in, msgpack)
	var version uint64
	if d.Decode(&version) != nil {
		return errBadBackup
	}
	if version > uint64(namespace.FormatVersion) {
		return namespace.ErrNewerFormat
	}
	for {
		var e backupEntry
		if d.Decode(&e) != nil ||
			e.Key != "" && !strings.HasPrefix(e.Key, logPrefix) && !strings.HasPrefix(e.Key, pagePrefix) {
			return errBadBackup
		}
		if e.Key == "" {
			break
		}
		if err := visit(e); err != nil {
			return err
		}
	}
	stored, err := io.ReadAll(io.LimitReader(buffered, sha256.Size+1))
	if err != nil || !bytes.Equal(stored, sum.Sum(nil)) {
		return errBadBackup
	}
	return nil
}

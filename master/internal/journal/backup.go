package journal

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/hashicorp/go-msgpack/v2/codec"
	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// A backup is the journal as of one revision of etcd: a line of text that names
// the cluster, then msgpack values: the format version, an array [key, value] for each key, one
// with an empty key, and last the 32 bytes of the SHA-256 of all before them.
const backupTitle = wire.BackupPrefix + "%016x\n"

type backupEntry struct {
	_struct bool `codec:",toarray"`
	Key     string
	Value   []byte
}

// Backup writes the journal to w. etcd's history must not be compacted meanwhile.
func (w *Writer) Backup(ctx context.Context, cluster ident.Cluster, out io.Writer) error {
	start, err := w.etcd.Get(ctx, headKey)
	if err != nil {
		return err
	}
	sum := sha256.New()
	both := io.MultiWriter(out, sum)
	write := func(value any) error {
		var encoded []byte
		codec.NewEncoderBytes(&encoded, msgpack).MustEncode(value)
		_, err := both.Write(encoded)
		return err
	}
	if _, err = fmt.Fprintf(both, backupTitle, uint64(cluster)); err == nil {
		err = write(namespace.FormatVersion)
	}
	for _, prefix := range []string{pagePrefix, logPrefix} {
		if err == nil {
			err = scan(ctx, w.etcd, prefix, clientv3.GetPrefixRangeEnd(prefix), start.Header.Revision, func(kv *mvccpb.KeyValue) error {
				return write(backupEntry{Key: string(kv.Key), Value: kv.Value})
			})
		}
	}
	if err == nil {
		err = write(backupEntry{})
	}
	if err == nil {
		_, err = out.Write(sum.Sum(nil))
	}
	return err
}

var errBadBackup = errors.New("the backup is damaged or incomplete")

// readBackup fails at the end if the checksum does not match, so visit must not have acted for good by then.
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
	if version > namespace.FormatVersion {
		return namespace.ErrNewerFormat
	}
	for {
		var e backupEntry
		if d.Decode(&e) != nil || e.Key != "" && !strings.HasPrefix(e.Key, logPrefix) && !strings.HasPrefix(e.Key, pagePrefix) {
			return errBadBackup
		}
		if e.Key == "" {
			break
		}
		if err := visit(e); err != nil {
			return err
		}
	}
	if stored, err := io.ReadAll(io.LimitReader(buffered, sha256.Size+1)); err != nil || !bytes.Equal(stored, sum.Sum(nil)) {
		return errBadBackup
	}
	return nil
}

// ErrNotEmpty means that etcd already holds a file system.
var ErrNotEmpty = errors.New("this etcd already holds a FlatDFS and was left untouched")

// Restore checks a backup, and then writes it to an etcd that holds no FlatDFS.
// Until the last key is written the head says so, and no master will load it.
func Restore(ctx context.Context, etcd *clientv3.Client, file io.ReadSeeker) error {
	var final []byte
	err := readBackup(file, func(e backupEntry) (err error) {
		if e.Key == headKey {
			final = e.Value
		}
		return ctx.Err()
	})
	if err == nil {
		_, err = decodeHead(final)
	}
	if err == nil {
		_, err = file.Seek(0, io.SeekStart)
	}
	if err != nil {
		return err
	}

	// An unfinished restore may be taken over. Each write is fenced, in case that one still runs.
	restoring := head{Restoring: true}.encode()
	claim := []clientv3.Op{clientv3.OpDelete(pagePrefix, clientv3.WithPrefix()), clientv3.OpDelete(logPrefix, clientv3.WithRange(headKey)), clientv3.OpPut(headKey, restoring)}
	commit := func(ops []clientv3.Op, conditions ...clientv3.Cmp) (*clientv3.TxnResponse, error) {
		ctx, cancel := context.WithTimeout(ctx, readTimeout)
		defer cancel()
		reply, err := etcd.Txn(ctx).If(conditions...).Then(ops...).Commit()
		if err == nil && !reply.Succeeded {
			err = ErrNotEmpty
		}
		return reply, err
	}
	reply, err := commit(claim, clientv3.Compare(clientv3.Version(headKey), "=", 0), clientv3.Compare(clientv3.Version(LeaderKey), "=", 0))
	if errors.Is(err, ErrNotEmpty) {
		reply, err = commit(claim, clientv3.Compare(clientv3.Value(headKey), "=", restoring))
	}
	if err != nil {
		return err
	}
	fence := clientv3.Compare(clientv3.ModRevision(headKey), "=", reply.Header.Revision)

	var ops []clientv3.Op
	size := 0
	err = readBackup(file, func(e backupEntry) (err error) {
		if size += len(e.Value); len(ops) == maxTxnOps || size > maxTxnBytes && len(ops) > 0 {
			_, err = commit(ops, fence)
			ops, size = nil, len(e.Value)
		}
		if e.Key != headKey {
			ops = append(ops, clientv3.OpPut(e.Key, string(e.Value)))
		}
		return err
	})
	if err == nil {
		_, err = commit(append(ops, clientv3.OpPut(headKey, string(final))), fence)
	}
	if err != nil {
		return fmt.Errorf("the restore did not finish; run it again: %w", err)
	}
	return nil
}

package journal

import (
	"context"
	"errors"
	"fmt"
	"io"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// restoreTxnBytes is small because each member of etcd keeps its last thousand or so transactions in memory.
const restoreTxnBytes = maxTxnBytes / 2

// ErrNotEmpty means that etcd already holds a file system.
var ErrNotEmpty = errors.New("this etcd already holds a FlatDFS and was left untouched")

// Restore verifies a backup, and then writes it to an etcd that holds no FlatDFS. Until the last key is
// written the head is marked as Restoring, and masters refuse to load the journal.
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

	// A restore may take over from an unfinished one. In case that one is still running, every write is
	// fenced on the revision of the head that its own restore wrote.
	restoring := head{Restoring: true}.encode()
	claim := []clientv3.Op{
		clientv3.OpDelete(pagePrefix, clientv3.WithPrefix()),
		clientv3.OpDelete(logPrefix, clientv3.WithRange(headKey)),
		clientv3.OpPut(headKey, restoring),
	}
	commit := func(ops []clientv3.Op, conditions ...clientv3.Cmp) (*clientv3.TxnResponse, error) {
		ctx, cancel := context.WithTimeout(ctx, readTimeout)
		defer cancel()
		reply, err := etcd.Txn(ctx).If(conditions...).Then(ops...).Commit()
		if err == nil && !reply.Succeeded {
			err = ErrNotEmpty
		}
		return reply, err
	}
	reply, err := commit(claim,
		clientv3.Compare(clientv3.Version(headKey), "=", 0),
		clientv3.Compare(clientv3.Version(LeaderKey), "=", 0))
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
		if size += len(e.Value); len(ops) == maxTxnOps || size > restoreTxnBytes && len(ops) > 0 {
			_, err = commit(ops, fence)
			ops, size = nil, len(e.Value)
		}
		if e.Key != headKey {
			ops = append(ops, clientv3.OpPut(e.Key, string(e.Value)))
		}
		return err
	})
	if err == nil {
		ops = append(ops, clientv3.OpPut(headKey, string(final)), clientv3.OpPut(restoredKey, string(final)))
		_, err = commit(ops, fence)
	}
	if errors.Is(err, rpctypes.ErrNoSpace) {
		return fmt.Errorf("the backup does not fit into etcd; raise its quota, and run the restore again: %w", err)
	}
	if err != nil {
		return fmt.Errorf("the restore did not finish; run it again: %w", err)
	}
	return nil
}

package metaclient

import (
	"cmp"
	"context"
	"errors"
	"io"
	"time"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// streamSilence is how long the leader may send nothing on a stream before it is taken for frozen.
	streamSilence = 15 * time.Second
	// pingPatience is long enough for a failover.
	pingPatience = 2 * masterStall
)

// Admin makes the calls that are about the cluster, not about files. Each is an RPC of its own, and needs no session.
type Admin struct{ client *Client }

// Admin returns those calls.
func (c *Client) Admin() Admin { return Admin{c} }

// askLeader repeats a call until a leader answers it. The call must be harmless to repeat.
func (a Admin) askLeader(ctx context.Context, ask func(wire.MasterClient) error) error {
	for pacer := new(retry.Pacer); ; {
		leader, err := a.client.masters.Leader(ctx)
		if err == nil {
			err = ask(leader)
		}
		if denied := rpc.Denied(err); err == nil || denied != nil {
			return denied
		}
		if err := a.client.Pause(ctx, pacer, a.client.patience, unavailable(err)); err != nil {
			return err
		}
	}
}

// Status returns the leader's view of the cluster.
func (a Admin) Status(ctx context.Context) (reply *wire.StatusResponse, err error) {
	err = a.askLeader(ctx, func(leader wire.MasterClient) (err error) {
		ctx, cancel := context.WithTimeout(ctx, masterStall)
		defer cancel()
		reply, err = leader.Status(ctx, &wire.StatusRequest{})
		return err
	})
	return reply, err
}

// Answers reports whether the leader answers on the stream that carries
// reads and changes. A status takes another way, so it does not show that.
func (a Admin) Answers(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, pingPatience)
	defer cancel()
	_, err := a.client.call(ctx, newPing())
	return err == nil || errors.Is(err, errors.ErrUnsupported) // an older master's refusal is an answer too
}

// Drain starts or cancels a drain. The reply names the disks even if the master refuses.
func (a Admin) Drain(ctx context.Context, request *wire.DrainRequest) (reply *wire.DrainResponse, err error) {
	err = a.askLeader(ctx, func(leader wire.MasterClient) (err error) {
		ctx, cancel := context.WithTimeout(ctx, masterStall)
		defer cancel()
		reply, err = leader.Drain(ctx, request)
		return err
	})
	if err == nil {
		err = fserr.Plain(fserr.FromWire(reply.Error))
	}
	return reply, err
}

// Fsck returns the leader's last response, which has the report. progress may be nil.
func (a Admin) Fsck(
	ctx context.Context, request *wire.FsckRequest, progress func(checked, total int64),
) (last *wire.FsckResponse, err error) {
	err = a.askLeader(ctx, func(leader wire.MasterClient) error {
		ctx, alive, stop := withWatchdog(ctx)
		defer stop()
		stream, err := leader.Fsck(ctx, request)
		for last = nil; err == nil && last.GetReport() == nil; alive() {
			if last, err = stream.Recv(); err == nil && progress != nil {
				progress(last.CheckedBlocks, last.TotalBlocks)
			}
		}
		return err
	})
	return last, err
}

// Backup copies the leader's backup to w. It tries again only while nothing has been written.
func (a Admin) Backup(ctx context.Context, w io.Writer) error {
	var result error
	err := a.askLeader(ctx, func(leader wire.MasterClient) error {
		ctx, alive, stop := withWatchdog(ctx)
		defer stop()
		stream, err := leader.Backup(ctx, &wire.BackupRequest{})
		for started := false; err == nil && result == nil; started = true {
			var part *wire.BackupResponse
			switch part, err = stream.Recv(); {
			case err == nil:
				_, result = w.Write(part.Data)
				alive()
			case errors.Is(err, io.EOF):
				return nil
			case started:
				result = unavailable(err)
				return nil
			}
		}
		return err
	})
	return cmp.Or(err, result)
}

// withWatchdog returns a context that ends if alive is not called for streamSilence.
func withWatchdog(ctx context.Context) (_ context.Context, alive, stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	timer := time.AfterFunc(streamSilence, cancel)
	return ctx, func() { timer.Reset(streamSilence) }, func() { timer.Stop(); cancel() }
}

//go:build linux

package e2e

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/flatdfs/flatdfs/client"
)

// stallCompactions returns the address of a relay to etcd, in which compactions wait until goOn is closed.
// A message passes through as the unknown fields of an empty one.
func stallCompactions(t *testing.T, etcd string, goOn <-chan struct{}) string {
	conn, err := grpc.NewClient(etcd, grpc.WithNoProxy(), grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(1<<30)))
	must(t, err)
	pipe := func(recv, send func(any) error) (err error) {
		for m := new(emptypb.Empty); err == nil; m = new(emptypb.Empty) {
			if err = recv(m); err == nil {
				err = send(m)
			}
		}
		return ignoring(err, io.EOF)
	}
	relay := grpc.NewServer(grpc.UnknownServiceHandler(func(_ any, in grpc.ServerStream) error {
		ctx := in.Context()
		method, _ := grpc.Method(ctx)
		if strings.HasSuffix(method, "/Compact") {
			select {
			case <-goOn:
			case <-ctx.Done():
			}
		}
		header, _ := metadata.FromIncomingContext(ctx)
		bothWays := &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}
		out, err := conn.NewStream(metadata.NewOutgoingContext(ctx, header), bothWays, method)
		if err != nil {
			return err
		}
		go func() { _ = errors.Join(pipe(in.RecvMsg, out.SendMsg), out.CloseSend()) }()
		return pipe(out.RecvMsg, in.SendMsg)
	}))
	listener, err := net.Listen("tcp", freeAddress(t))
	must(t, err)
	go func() { _ = relay.Serve(listener) }()
	t.Cleanup(func() { relay.Stop(); _ = conn.Close() })
	return listener.Addr().String()
}

func TestWhileChangesWaitForACompactionReadsAndSessionsGoOn(t *testing.T) {
	t.Parallel()
	const sessionTTL = 3 * time.Second
	c := newCluster(t, shape{chunkservers: 1, replicas: 1, diskSize: "64MiB",
		etcdFlags: []string{"--quota", "48MiB"}, masterFlags: []string{"--client-timeout", sessionTTL.String()}})
	goOn := make(chan struct{})
	c.masters[0].replace("--etcd", stallCompactions(t, c.etcd[0].address, goOn))
	c.start()
	sdk, ctx, links := c.dial(), t.Context(), &crowd{dir: "/d"}
	must(t, sdk.MkdirAll(ctx, links.dir, 0o755))
	open, err := sdk.Create(ctx, "/open")
	must(t, err)
	_, err = open.Write(make([]byte, 4<<20))
	must(t, err)

	var writers errgroup.Group
	var made atomic.Int64
	var enough atomic.Bool
	for range 64 {
		writers.Go(func() (err error) {
			for err == nil && !enough.Load() {
				err = sdk.Symlink(ctx, strings.Repeat("t", 2000), links.path(int(made.Add(1))))
			}
			return err
		})
	}
	c.await("status to tell of the wait", func(s *client.Status) bool {
		return strings.Contains(s.Problem, "to compact")
	})
	enough.Store(true)
	time.Sleep(sessionTTL)
	reading, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	_, err = sdk.Stat(reading, links.dir)
	close(goOn)
	must(t, errors.Join(err, writers.Wait(), open.Close()))
}

func TestASessionOutlivesAStalledWriteToEtcd(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 1, replicas: 1, masterFlags: []string{"--client-timeout", "1500ms"}})
	sdk, etcd := c.dial(), c.etcd[0].cmd.Process
	f, err := sdk.Create(t.Context(), "/big")
	must(t, err)
	_, err = f.Write(make([]byte, 35<<20)) // most of which is then in a draft
	must(t, err)
	_, err = f.ReadAt(make([]byte, 1), 0) // waits for that
	must(t, err)
	for i := range 3 { // the leader's own lease may run out first, which also saves the session
		must(t, etcd.Signal(syscall.SIGSTOP))
		time.AfterFunc(2*time.Second, func() { _ = etcd.Signal(syscall.SIGCONT) })
		must(t, sdk.Mkdir(t.Context(), fmt.Sprint("/", i), 0o755))
	}
	must(t, f.Close())
}

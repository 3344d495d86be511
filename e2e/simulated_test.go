//go:build linux

package e2e

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// A simulated disk is 4,096 times smaller than the 1 TiB that it stands for, so that
// one block fills a replica set. Half full, the disks have as many sets as real ones would.
const (
	simulatedServers = 1000
	simulatedZones   = 4
	simulatedBytes   = 256 << 20
	simulatedSets    = simulatedServers * 128 / 3
)

// fleet is many chunkservers that report, list their blocks and obey at once, and store nothing.
type fleet struct {
	wire.UnimplementedBlocksServer
	address  string
	zoneLost atomic.Bool

	mu         sync.Mutex
	blocks     [simulatedServers + 1][]uint64 // by disk
	heartbeats []time.Duration
	firstOrder time.Time
}

func (f *fleet) Copy(_ context.Context, r *wire.CopyRequest) (*wire.CopyResponse, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	reply := &wire.CopyResponse{Done: uint32(len(r.Blocks))}
	for _, block := range r.Blocks {
		if !slices.Contains(f.blocks[r.Disk], block) {
			f.blocks[r.Disk], reply.Copied = append(f.blocks[r.Disk], block), reply.Copied+1
		}
	}
	if f.zoneLost.Load() && f.firstOrder.IsZero() {
		f.firstOrder = time.Now()
	}
	return reply, nil
}

func (f *fleet) Drop(_ context.Context, r *wire.DropRequest) (*wire.DropResponse, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.blocks[r.Disk] = slices.DeleteFunc(f.blocks[r.Disk], func(block uint64) bool {
		return slices.Contains(r.Blocks, block)
	})
	return new(wire.DropResponse), nil
}

func (f *fleet) held(disk uint64) []uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Clone(f.blocks[disk])
}

// run simulates one server. It ignores errors, since a real one would try again.
func (f *fleet) run(ctx context.Context, master wire.MasterClient, disk uint64) {
	r := &wire.HeartbeatRequest{
		Address: f.address, Name: fmt.Sprint("server-", disk), Zone: fmt.Sprint("zone-", disk%simulatedZones),
	}
	var listedRound uint64
	var listing sync.Mutex
	alive := func() bool { return ctx.Err() == nil && (disk%simulatedZones != 0 || !f.zoneLost.Load()) }
	for time.Sleep(rand.N(time.Second)); alive(); time.Sleep(500 * time.Millisecond) {
		blocks, start := int64(len(f.held(disk))), time.Now()
		r.Disks = []*wire.DiskReport{
			{Disk: disk, CapacityBytes: simulatedBytes, UsedBytes: blocks << 20, Blocks: blocks},
		}
		reply, err := master.Heartbeat(ctx, r)
		if err != nil {
			continue
		}
		f.mu.Lock()
		f.heartbeats = append(f.heartbeats, time.Since(start))
		f.mu.Unlock()
		if r.Cluster != 0 && listedRound != reply.InventoryRound+1 && listing.TryLock() {
			listedRound = reply.InventoryRound + 1
			go func() {
				defer listing.Unlock()
				turn, _ := master.ScheduleInventory(ctx, &wire.ScheduleInventoryRequest{Disks: []uint64{disk}})
				time.Sleep(time.Duration(turn.GetWaitNanos()))
				_, _ = master.Inventory(ctx, &wire.InventoryRequest{
					Cluster: reply.Cluster, Disk: disk, Blocks: f.held(disk), First: true, Last: true,
				})
			}()
		}
		r.Cluster = reply.Cluster
	}
}

// fill opens one grant after another, and commits one block to each set of each. It returns how long each grant took.
func (f *fleet) fill(b *testing.B, master wire.MasterClient) (took []time.Duration) {
	stream, err := master.Calls(b.Context())
	must(b, err)
	session, sequence := new(wire.Reply), uint64(0)
	call := func(requests ...*wire.Request) (last *wire.Reply) {
		floor := sequence + 1
		for _, r := range requests {
			sequence++
			r.Session, r.SessionKey, r.Sequence, r.Floor = session.Session, session.SessionKey, sequence, floor
		}
		must(b, stream.Send(&wire.CallBatch{Requests: requests}))
		for n := 0; n < len(requests); {
			replies, err := stream.Recv()
			must(b, err)
			for _, last = range replies.Replies {
				// A closed grant is no failure: balancing may seal a set at any time.
				if n++; last.Error != nil && last.Error.Code != wire.Code_CODE_GRANT_CLOSED {
					b.Fatal(last.Error)
				}
			}
		}
		return last
	}
	session = call(&wire.Request{Op: &wire.Request_OpenSession{OpenSession: new(wire.OpenSession)}})
	for sets := 0; sets < simulatedSets; {
		start := time.Now()
		reply := call(&wire.Request{Op: &wire.Request_OpenGrant{OpenGrant: new(wire.OpenGrant)}})
		took = append(took, time.Since(start))
		requests := []*wire.Request{{Op: &wire.Request_KeepAlive{KeepAlive: new(wire.KeepAlive)}}}
		for i, set := range reply.Sets {
			block := reply.Grant.FirstBlock + uint64(i)*uint64(reply.Grant.BlocksPerSet)
			f.mu.Lock()
			for _, r := range set.Replicas {
				f.blocks[r.Disk] = append(f.blocks[r.Disk], block)
			}
			f.mu.Unlock()
			commit := &wire.Commit{
				Path: fmt.Appendf(nil, "/%d", block), Size: 1 << 20, Low: 8, High: 8,
				Extents: []*wire.Extent{{Block: block, Set: set.Id, Length: 1 << 20}},
			}
			requests, sets = append(requests, &wire.Request{Op: &wire.Request_Commit{Commit: commit}}), sets+1
		}
		closeGrant := &wire.CloseGrant{FirstBlock: reply.Grant.FirstBlock, Clean: true}
		call(append(requests, &wire.Request{Op: &wire.Request_CloseGrant{CloseGrant: closeGrant}})...)
	}
	slices.Sort(took)
	return took
}

// BenchmarkSimulatedChunkservers runs a real master and etcd. Only the chunkservers are simulated.
func BenchmarkSimulatedChunkservers(b *testing.B) {
	for b.Loop() {
		c := startCluster(b, shape{replicas: 3, masterFlags: []string{"--repair-after", "0"}})
		f, results, server := &fleet{address: freeAddress(b)}, figures{}, grpc.NewServer()
		listener, err := net.Listen("tcp", f.address)
		must(b, err)
		wire.RegisterBlocksServer(server, f)
		go func() { _ = server.Serve(listener) }()
		b.Cleanup(server.Stop)
		connect := func() wire.MasterClient {
			conn, err := grpc.NewClient(c.address(), grpc.WithTransportCredentials(insecure.NewCredentials()))
			must(b, err)
			b.Cleanup(func() { _ = conn.Close() })
			return wire.NewMasterClient(conn)
		}
		for disk := range uint64(simulatedServers) {
			go f.run(b.Context(), connect(), disk+1)
		}
		c.awaitDisks(simulatedServers)

		sdk, pid := c.dial(), c.masters[0].cmd.Process.Pid
		watch := func(phase string, work func()) {
			f.mu.Lock()
			f.heartbeats = nil
			f.mu.Unlock()
			start, busy := time.Now(), cpuSeconds(b, pid)
			lookups := bystander(b, 5*time.Millisecond, func() error {
				_, err := sdk.Stat(b.Context(), "/")
				return err
			})
			work()
			results.add("cores/master-"+phase, (cpuSeconds(b, pid)-busy)/time.Since(start).Seconds())
			results.add("ms/lookup-max-"+phase, quantile(lookups(), 1))
			f.mu.Lock()
			defer f.mu.Unlock()
			slices.Sort(f.heartbeats)
			results.add("ms/heartbeat-p50-"+phase, quantile(f.heartbeats, 0.5))
			results.add("ms/heartbeat-p99-"+phase, quantile(f.heartbeats, 0.99))
		}
		awaitStatus := func(ok func(*client.Status) bool) {
			for range 600 {
				time.Sleep(time.Second)
				if s, err := sdk.Status(b.Context()); err == nil && ok(s) {
					return
				}
			}
			b.Fatal("repair does not end")
		}
		watch("placing", func() {
			grants := f.fill(b, connect())
			results.add("ms/grant-p50", quantile(grants, 0.5))
			results.add("ms/grant-p99", quantile(grants, 0.99))
		})
		awaitStatus(func(s *client.Status) bool { return s.PendingSets == 0 })
		watch("idle", func() { time.Sleep(10 * time.Second) })
		watch("repairing", func() {
			lostAt, affected := time.Now(), int64(0)
			f.zoneLost.Store(true)
			awaitStatus(func(s *client.Status) bool {
				if affected = max(affected, s.UnderReplicatedBlocks); s.UnavailableBlocks > 0 {
					b.Fatalf("%d blocks had all their copies in one zone", s.UnavailableBlocks)
				}
				return affected > 0 && s.UnderReplicatedBlocks == 0
			})
			f.mu.Lock()
			defer f.mu.Unlock()
			results.add("sets/affected", float64(affected))
			results.add("s/first-order", f.firstOrder.Sub(lostAt).Seconds())
			results.add("s/repaired", time.Since(lostAt).Seconds())
		})
		results.add("MiB/master", float64(peakMiB(pid)))
		results.report(b)
	}
}

func cpuSeconds(t testing.TB, pid int) float64 {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	must(t, err)
	var user, system float64 // in hundredths
	_, err = fmt.Sscan(strings.Join(strings.Fields(string(stat))[13:15], " "), &user, &system)
	must(t, err)
	return (user + system) / 100
}

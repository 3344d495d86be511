package rpc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/connectivity"

	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	probeTimeout = 2 * time.Second
	// maxLearned bounds the masters that are remembered beside the configured ones.
	maxLearned = 8
)

// ErrNoMaster means that no address answered at all.
var ErrNoMaster = errors.New("cannot reach a master")

var errSilent = errors.New("no answer")

// SplitAddresses parses a list of host:port with commas.
func SplitAddresses(list string) ([]string, error) {
	addresses := strings.Split(list, ",")
	for i, a := range addresses {
		addresses[i] = strings.TrimSpace(a)
		_, port, err := net.SplitHostPort(addresses[i])
		if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil {
			return nil, fmt.Errorf("%q is not an address; write it as host:port, such as 127.0.0.1:7400", a)
		}
	}
	return addresses, nil
}

// Masters finds the leader among the configured masters and those that they name.
type Masters struct {
	dialer     Dialer
	configured int

	mu        sync.Mutex
	addresses []string
	conns     map[string]*grpc.ClientConn
}

// NewMasters connects to nothing yet.
func NewMasters(dialer Dialer, addresses []string) *Masters {
	return &Masters{
		dialer:     dialer,
		configured: len(addresses),
		addresses:  slices.Clone(addresses),
		conns:      map[string]*grpc.ClientConn{},
	}
}

type probe struct {
	address string
	master  wire.MasterClient
	reply   *wire.LeaderResponse
	err     error
}

// Leader asks all masters at once, so that a frozen one delays nothing, and
// returns the one that says it leads.
func (m *Masters) Leader(ctx context.Context) (wire.MasterClient, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, probeTimeout, errSilent)
	defer cancel()
	results := make(chan probe, 2*(m.configured+maxLearned))
	var asked []string
	ask := func(address string) {
		if !slices.Contains(asked, address) && len(asked) < cap(results) {
			asked = append(asked, address)
			go func() { results <- m.probe(ctx, address) }()
		}
	}
	m.mu.Lock()
	known := slices.Clone(m.addresses)
	m.mu.Unlock()
	for _, address := range known {
		ask(address)
	}
	var silent []string
	var waiting, refusal error
	for n := 0; n < len(asked); n++ {
		p := <-results
		switch _, isRefused := errors.AsType[Refused](p.err); {
		case isRefused:
			refusal = p.err
		case p.err != nil:
			silent = append(silent, fmt.Sprintf("%s (%s)", p.address, dialFailure(p.err)))
		case p.reply.IsLeader:
			return p.master, nil
		case p.reply.LeaderAddress != "":
			waiting = fmt.Errorf("the master at %s names %s as its leader, which does not serve yet",
				p.address, p.reply.LeaderAddress)
			ask(strings.Clone(p.reply.LeaderAddress))
			// Do not wait long for that leader. If it is frozen, a later call of Leader will learn of its successor.
			defer time.AfterFunc(probeTimeout/4, cancel).Stop()
		default:
			waiting = fmt.Errorf("the master at %s is waiting for %s", p.address, p.reply.WaitingFor)
			defer time.AfterFunc(probeTimeout/4, cancel).Stop()
		}
	}
	if err := cmp.Or(waiting, refusal); err != nil {
		return nil, err
	}
	return nil, fmt.Errorf("%w at %s", ErrNoMaster, strings.Join(silent, " or "))
}

// dialFailure returns the innermost cause of a dial error, such as "connection refused", without gRPC's wrapping.
func dialFailure(err error) string {
	reason := strings.TrimSuffix(Reason(err), `"`)
	if i := strings.LastIndex(reason, ": "); i >= 0 {
		return reason[i+2:]
	}
	return reason
}

func (m *Masters) probe(ctx context.Context, address string) probe {
	p := probe{address: address}
	conn, err := m.conn(address)
	if err != nil {
		return probe{address: address, err: err}
	}
	p.master = wire.NewMasterClient(conn)
	switch p.reply, p.err = p.master.Leader(ctx, &wire.LeaderRequest{}); {
	case p.err == nil:
	case errors.Is(context.Cause(ctx), errSilent):
		// Behind a load balancer, a new connection may lead to a master that answers.
		m.hangUp(address, conn)
	case ctx.Err() == nil:
		p.err = cmp.Or(m.dialer.Refusal(ctx, address), p.err)
	}
	return p
}

// hangUp closes a connection on which a master did not answer. It leaves one alone that is still being
// established, since that has its own timeout.
func (m *Masters) hangUp(address string, conn *grpc.ClientConn) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.conns[address] == conn && conn.GetState() == connectivity.Ready {
		delete(m.conns, address)
		_ = conn.Close()
	}
}

func (m *Masters) conn(address string) (*grpc.ClientConn, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.conns == nil {
		return nil, net.ErrClosed
	}
	if conn := m.conns[address]; conn != nil {
		return conn, nil
	}
	conn, err := m.dialer.dial(address)
	if err != nil {
		return nil, err
	}
	m.conns[address] = conn
	if !slices.Contains(m.addresses, address) {
		m.addresses = append(m.addresses, address)
	}
	if len(m.addresses) > m.configured+maxLearned {
		oldest := m.addresses[m.configured]
		m.addresses = slices.Delete(m.addresses, m.configured, m.configured+1)
		if conn := m.conns[oldest]; conn != nil {
			_ = conn.Close()
		}
		delete(m.conns, oldest)
	}
	return conn, nil
}

// Close ends all connections.
func (m *Masters) Close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, conn := range m.conns {
		_ = conn.Close()
	}
	m.conns = nil
}

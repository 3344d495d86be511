package rpc

import (
	"context"
	"net"
	"path"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// leastRole is the weakest role that may make each call. A call that is not listed is refused to everybody.
var leastRole = map[string]creds.Role{
	wire.Master_Leader_FullMethodName:            creds.Reader,
	wire.Master_Calls_FullMethodName:             creds.Reader, // the master checks for Writer on each change
	wire.Master_Status_FullMethodName:            creds.Reader,
	wire.Master_Drain_FullMethodName:             creds.Admin,
	wire.Master_Fsck_FullMethodName:              creds.Admin,
	wire.Master_Backup_FullMethodName:            creds.Admin,
	wire.Master_Heartbeat_FullMethodName:         creds.Node,
	wire.Master_Inventory_FullMethodName:         creds.Node,
	wire.Master_Attend_FullMethodName:            creds.Node,
	wire.Master_ScheduleInventory_FullMethodName: creds.Node,
	wire.Master_Depart_FullMethodName:            creds.Node,

	wire.Blocks_Read_FullMethodName:    creds.Reader,
	wire.Blocks_Write_FullMethodName:   creds.Writer,
	wire.Blocks_Forward_FullMethodName: creds.Node,
	wire.Blocks_Copy_FullMethodName:    creds.Node,
	wire.Blocks_Drop_FullMethodName:    creds.Node,
	wire.Blocks_Check_FullMethodName:   creds.Node,
	wire.Blocks_Audit_FullMethodName:   creds.Node,
}

// Caller returns who made a call. A server without credentials trusts everybody.
func Caller(ctx context.Context) creds.Identity {
	caller, ok := peer.FromContext(ctx)
	if !ok {
		return creds.Identity{}
	}
	if caller.AuthInfo.AuthType() == "insecure" {
		return creds.Identity{Role: creds.Node}
	}
	return creds.IdentityOf(caller.AuthInfo.(credentials.TLSInfo).State.PeerCertificates[0])
}

func authorize(ctx context.Context, method string) error {
	if role, least := Caller(ctx).Role, leastRole[method]; !role.Covers(least) {
		return status.Errorf(codes.PermissionDenied, "%s needs the credentials of %q, and these are of %q",
			path.Base(method), least, role)
	}
	return nil
}

func authorizeUnary(
	ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler,
) (any, error) {
	if err := authorize(ctx, info.FullMethod); err != nil {
		return nil, err
	}
	return handle(ctx, request)
}

func authorizeStream(
	service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler,
) error {
	if err := authorize(stream.Context(), info.FullMethod); err != nil {
		return err
	}
	return handle(service, stream)
}

// Admit has a server accept connections from a role and those above it, or with nil credentials from anybody.
func Admit(c *creds.Credentials, least creds.Role) grpc.ServerOption {
	return grpc.Creds(serverSecurity(c, least))
}

func serverSecurity(c *creds.Credentials, least creds.Role) credentials.TransportCredentials {
	if c == nil {
		return insecure.NewCredentials()
	}
	return recheckingTLS{credentials.NewTLS(c.Server(least)), c}
}

// recheckingTLS is the server's TLS handshake, plus a periodic check that closes a connection once the client's
// certificate has expired or its authority is no longer trusted. Checking only at the handshake is not
// enough, since streams stay open for months.
type recheckingTLS struct {
	credentials.TransportCredentials
	own *creds.Credentials
}

func (r recheckingTLS) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	conn, info, err := r.TransportCredentials.ServerHandshake(raw)
	if err != nil {
		return nil, nil, err
	}
	closed, trusted := make(chan struct{}), r.own.Recheck(info.(credentials.TLSInfo).State.PeerCertificates)
	go func() {
		for tick := time.Tick(2 * creds.RereadInterval); trusted(); {
			select {
			case <-closed:
				return
			case <-tick:
			}
		}
		_ = raw.Close()
	}()
	return watchedConn{conn, sync.OnceFunc(func() { close(closed) })}, info, nil
}

type watchedConn struct {
	net.Conn
	closing func()
}

func (c watchedConn) Close() error {
	c.closing()
	return c.Conn.Close()
}

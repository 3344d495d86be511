package rpc

import (
	"context"
	"errors"
	"io"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/connectivity"

	"github.com/flatdfs/flatdfs/pkg/wire"
)

// directPatience is how long a direct stream may take to open, before gRPC is tried.
const directPatience = time.Second

var errNoGreeting = errors.New("the server offers no direct stream")

// preferDirect is a channel whose streams are direct where the server allows.
type preferDirect struct {
	*grpc.ClientConn
	dialer  Dialer
	address string
}

func (p preferDirect) NewStream(
	ctx context.Context, desc *grpc.StreamDesc, method string, options ...grpc.CallOption,
) (grpc.ClientStream, error) {
	// A tunnel is too slow to gain anything. And gRPC remembers that a server is unreachable, and then fails at once.
	if p.dialer.Connect == nil && p.GetState() != connectivity.TransientFailure {
		if s, err := p.dialer.openDirect(ctx, p.address, method, directPatience); err == nil {
			return s, nil
		}
	}
	return p.ClientConn.NewStream(ctx, desc, method, options...)
}

// openDirect returns a stream that lasts until ctx ends.
func (d Dialer) openDirect(ctx context.Context, address, method string, limit time.Duration) (*directStream, error) {
	opening, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	raw, err := d.connect(opening, address)
	if err != nil {
		return nil, err
	}
	s := &directStream{ctx: ctx, link: newLink(raw), maxRecv: wire.MaxReplySize}
	keep := context.AfterFunc(opening, func() { _ = raw.Close() })
	if s.conn, _, err = d.security().ClientHandshake(opening, address, s.link); err != nil {
		return nil, err
	}
	greeting := make([]byte, len(directGreeting))
	if _, err = s.conn.Write(append(append([]byte(directGreeting), byte(len(method))), method...)); err == nil {
		_, err = io.ReadFull(s.conn, greeting)
	}
	if err != nil || string(greeting) != directGreeting || !keep() {
		return nil, errNoGreeting
	}
	context.AfterFunc(ctx, s.close)
	return s, nil
}

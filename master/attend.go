package master

import (
	"context"
	"time"

	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const attendInterval = time.Second

// attend tells each leader in turn that this master stands by, until ctx ends.
func (s *Server) attend(ctx context.Context) {
	for retry.Sleep(ctx, attendInterval/4) == nil {
		if address := s.role.Load().leader; address != "" && address != s.termConfig.Address {
			s.attendTo(ctx, address)
		}
	}
}

func (s *Server) attendTo(ctx context.Context, address string) {
	masters := rpc.NewMasters(rpc.Dialer{Credentials: s.termConfig.Credentials}, []string{address})
	defer masters.Close()
	for ctx.Err() == nil && s.role.Load().leader == address {
		round, cancel := context.WithTimeout(ctx, attendInterval)
		if leader, err := masters.Leader(round); err == nil {
			// If this fails, the next round tries again.
			_, _ = leader.Attend(round, &wire.AttendRequest{
				Address: s.termConfig.Address, Format: uint32(namespace.FormatVersion),
			})
		}
		<-round.Done()
		cancel()
	}
}

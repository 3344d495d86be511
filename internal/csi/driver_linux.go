package csi

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"os"
	"path"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/internal/shared"
)

// stopPatience is for the calls under way at a stop. Kubernetes repeats those that are cut off.
const stopPatience = 5 * time.Second

// driver has what its services share.
type driver struct {
	spec.UnimplementedIdentityServer
	cfg Config
	// volumes lets one call at a time work on each.
	volumes turns

	client  atomic.Pointer[client.Client]
	dialing shared.Work
}

// Run serves until ctx ends. Mounts stay as they are.
func Run(ctx context.Context, cfg Config) error {
	d := &driver{cfg: cfg}
	server := grpc.NewServer(grpc.UnaryInterceptor(d.intercept))
	spec.RegisterIdentityServer(server, d)
	if cfg.Controller {
		spec.RegisterControllerServer(server, controller{driver: d})
	}
	if err := os.MkdirAll(filepath.Dir(cfg.Socket), 0o700); err != nil {
		return err
	}
	if cfg.Node != "" {
		n, err := startNode(ctx, d)
		if err != nil {
			return err
		}
		defer n.holder.close()
		spec.RegisterNodeServer(server, n)
	}
	if info, err := os.Lstat(cfg.Socket); err == nil && info.Mode().Type() == fs.ModeSocket {
		_ = os.Remove(cfg.Socket) // that of a driver which was killed
	}
	listener, err := net.Listen("unix", cfg.Socket)
	if err != nil {
		return err
	}
	cfg.Log.Info("the CSI driver is listening", "socket", cfg.Socket, "name", cfg.Name)
	defer context.AfterFunc(ctx, func() {
		time.AfterFunc(stopPatience, server.Stop)
		server.GracefulStop()
	})()
	err = server.Serve(listener)
	if c := d.client.Load(); c != nil {
		_ = c.Close()
	}
	return err
}

// intercept gives each error its code, and logs it.
func (d *driver) intercept(
	ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler,
) (any, error) {
	reply, err := handle(ctx, request)
	if err == nil {
		return reply, nil
	}
	d.cfg.Log.Warn("a call has failed", "call", path.Base(info.FullMethod), "error", err)
	if _, hasCode := status.FromError(err); hasCode {
		return nil, err
	}
	return nil, status.Error(codeOf(err), err.Error())
}

func codeOf(err error) codes.Code {
	switch {
	case errors.Is(err, client.ErrUnavailable), errors.Is(err, client.ErrUnknownOutcome):
		return codes.Unavailable
	case errors.Is(err, context.DeadlineExceeded), errors.Is(err, context.Canceled):
		return status.FromContextError(err).Code()
	case errors.Is(err, client.ErrConflict):
		return codes.Aborted
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		return codes.ResourceExhausted
	case errors.Is(err, syscall.EBUSY), errors.Is(err, errors.ErrUnsupported):
		return codes.FailedPrecondition
	case errors.Is(err, fs.ErrPermission):
		return codes.PermissionDenied
	default:
		return codes.Internal
	}
}

// cluster connects only when a call needs it, so that the driver can start, and unmount, during an outage.
func (d *driver) cluster(ctx context.Context) (*client.Client, error) {
	if c := d.client.Load(); c != nil {
		return c, nil
	}
	err := d.dialing.Do(ctx, func() error {
		if d.client.Load() != nil {
			return nil
		}
		c, err := d.cfg.Dial(context.WithoutCancel(ctx))
		d.client.Store(c)
		return err
	})
	return d.client.Load(), err
}

// directory finds the one that a volume's ID names. It fails with the code NotFound if there is none.
func (d *driver) directory(ctx context.Context, id string) (*client.Client, *client.Info, error) {
	if !path.IsAbs(id) || path.Clean(id) != id {
		return nil, nil, status.Errorf(codes.NotFound,
			"a volume's handle must be the plain path of a directory, such as /datasets, not %q", id)
	}
	c, err := d.cluster(ctx)
	if err != nil {
		return nil, nil, err
	}
	info, err := c.Lstat(ctx, id)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) || err == nil && !info.IsDir() {
		err = status.Errorf(codes.NotFound, "the cluster has no directory %q; create it, or correct the handle", id)
	}
	return c, info, err
}

func (d *driver) GetPluginInfo(context.Context, *spec.GetPluginInfoRequest) (*spec.GetPluginInfoResponse, error) {
	return &spec.GetPluginInfoResponse{Name: d.cfg.Name, VendorVersion: d.cfg.Version}, nil
}

// Probe does not ask the cluster: restarting the driver would not bring that back.
func (d *driver) Probe(context.Context, *spec.ProbeRequest) (*spec.ProbeResponse, error) {
	return &spec.ProbeResponse{Ready: wrapperspb.Bool(true)}, nil
}

func (d *driver) GetPluginCapabilities(
	context.Context, *spec.GetPluginCapabilitiesRequest,
) (*spec.GetPluginCapabilitiesResponse, error) {
	return &spec.GetPluginCapabilitiesResponse{Capabilities: []*spec.PluginCapability{
		{Type: &spec.PluginCapability_Service_{
			Service: &spec.PluginCapability_Service{Type: spec.PluginCapability_Service_CONTROLLER_SERVICE},
		}},
		{Type: &spec.PluginCapability_VolumeExpansion_{
			VolumeExpansion: &spec.PluginCapability_VolumeExpansion{Type: spec.PluginCapability_VolumeExpansion_ONLINE},
		}},
	}}, nil
}

// turns is a lock for each key.
type turns struct {
	mu    sync.Mutex
	taken map[string]chan struct{}
}

// take waits for a key's turn, and returns the function that ends it.
func (t *turns) take(ctx context.Context, key string) (end func(), _ error) {
	for {
		t.mu.Lock()
		ended, busy := t.taken[key]
		if !busy {
			defer t.mu.Unlock()
			if ended = make(chan struct{}); t.taken == nil {
				t.taken = map[string]chan struct{}{}
			}
			t.taken[key] = ended
			return func() {
				t.mu.Lock()
				defer t.mu.Unlock()
				delete(t.taken, key)
				close(ended)
			}, nil
		}
		t.mu.Unlock()
		select {
		case <-ended:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

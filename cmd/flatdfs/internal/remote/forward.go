package remote

import (
	"context"
	"io"
	"net"
	"net/http"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/client-go/tools/portforward"
	"k8s.io/client-go/transport/spdy"
	"k8s.io/streaming/pkg/httpstream"

	"github.com/flatdfs/flatdfs/internal/kube"
)

// forward connects to a pod's port through the API server. Unlike kubectl port-forward it opens no local port, because
// other users of the machine could connect to that.
func forward(ctx context.Context, api *kube.API, pod, port string) (net.Conn, error) {
	type result struct {
		conn net.Conn
		err  error
	}
	// client-go's dialers take no context, so dial in a goroutine that can be abandoned.
	done := make(chan result)
	go func() {
		conn, err := tunnel(api, pod, port)
		select {
		case done <- result{conn, err}:
		case <-ctx.Done():
			if err == nil {
				_ = conn.Close()
			}
		}
	}()
	select {
	case r := <-done:
		return r.conn, r.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func tunnel(api *kube.API, pod, port string) (net.Conn, error) {
	dialer, err := newDialer(api, pod)
	if err != nil {
		return nil, err
	}
	session, _, err := dialer.Dial(portforward.PortForwardProtocolV1Name)
	if err != nil {
		return nil, err
	}
	var streams [2]httpstream.Stream
	for i, kind := range []string{corev1.StreamTypeError, corev1.StreamTypeData} {
		headers := http.Header{}
		headers.Set(corev1.StreamType, kind)
		headers.Set(corev1.PortHeader, port)
		headers.Set(corev1.PortForwardRequestIDHeader, "0")
		if streams[i], err = session.CreateStream(headers); err != nil {
			_ = session.Close()
			return nil, err
		}
	}
	// A net.Conn must support deadlines. The stream does not, so a net.Pipe goes in front of it.
	near, far := net.Pipe()
	pump := func(to io.Writer, from io.Reader) {
		_, _ = io.Copy(to, from)
		_ = far.Close()
		_ = session.Close()
	}
	go pump(far, streams[1])
	go pump(streams[1], far)
	go func() {
		if n, _ := streams[0].Read(make([]byte, 1)); n > 0 { // the pod refused, or broke off
			_ = session.Close()
		}
	}()
	return near, nil
}

// newDialer tries WebSockets first, since they pass through proxies, and falls back to SPDY for older API servers.
func newDialer(api *kube.API, pod string) (httpstream.Dialer, error) {
	url := api.Do(http.MethodPost, "pods").Name(pod).SubResource("portforward").URL()
	websocket, err := portforward.NewSPDYOverWebsocketDialerForStreaming(url, api.Config)
	if err != nil {
		return nil, err
	}
	transport, upgrader, err := spdy.RoundTripperFor(api.Config)
	if err != nil {
		return nil, err
	}
	plain := spdy.NewDialerForStreaming(upgrader, &http.Client{Transport: transport}, http.MethodPost, url)
	return portforward.NewFallbackDialerForStreaming(websocket, plain, func(err error) bool {
		return httpstream.IsUpgradeFailure(err) || httpstream.IsHTTPSProxyError(err)
	}), nil
}

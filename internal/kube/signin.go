package kube

import (
	"context"
	"fmt"
	"net/http"

	"k8s.io/client-go/rest"
)

// SignIn runs the kubeconfig's credential plugin, if there is one, and client-go caches the result. The
// plugin may wait for a person at a browser, so call this first, or that wait would count against the timeout
// of the first request.
func (a *API) SignIn(ctx context.Context) error {
	transport, err := rest.HTTPWrappersForConfig(a.Config, nowhere{})
	if err != nil {
		return err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, a.Core.Get().URL().String(), nil)
	if err != nil {
		return err
	}
	done := make(chan error, 1)
	go func() { // plugins take no context
		_, err := transport.RoundTrip(request)
		done <- err
	}()
	select {
	case err = <-done:
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err != nil {
		return fmt.Errorf("sign in to Kubernetes: %w; check that this works: kubectl get pods", err)
	}
	return nil
}

// nowhere is a transport that sends nothing. A request through it only triggers the wrappers that fetch credentials.
type nowhere struct{}

func (nowhere) RoundTrip(*http.Request) (*http.Response, error) {
	return &http.Response{StatusCode: http.StatusNoContent, Body: http.NoBody}, nil
}

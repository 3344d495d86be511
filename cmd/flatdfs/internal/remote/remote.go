// Package remote reaches a Helm release from outside its cluster, through the API server.
package remote

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net"
	"net/http"
	"slices"
	"strconv"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/kube"
)

const requestTimeout = 15 * time.Second

// Release is an installation of the chart.
type Release struct {
	api     *kube.API
	name    string
	masters *corev1.Service
}

// Find looks a release up, and makes sure that the user may forward ports to it.
func Find(ctx context.Context, api *kube.API, name string) (*Release, error) {
	var services corev1.ServiceList
	err := api.Do(http.MethodGet, "services").Param("labelSelector", kube.Selector("", "master")).
		Timeout(requestTimeout).Do(ctx).Into(&services)
	if err != nil {
		return nil, fmt.Errorf("ask Kubernetes for the release: %w", err)
	}
	services.Items = slices.DeleteFunc(services.Items, func(s corev1.Service) bool {
		return !kube.Selects(s.Spec.Selector, name)
	})
	if len(services.Items) == 0 || len(services.Items[0].Spec.Ports) == 0 {
		return nil, fmt.Errorf("the namespace %q has no FlatDFS release %q; "+
			"to see them all, run: helm list --all-namespaces", api.Namespace, name)
	}
	r := &Release{api, name, &services.Items[0]}
	// Try one connection now. If it first failed inside gRPC, a missing permission would look like a master that is
	// down.
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	conn, err := r.Dial(ctx, r.Address())
	if err != nil {
		return nil, fmt.Errorf("forward a port to a master: %w", err)
	}
	_ = conn.Close()
	return r, nil
}

// Address returns the address of the masters, in the form that Dial accepts.
func (r *Release) Address() string {
	return net.JoinHostPort(r.masters.Name, strconv.Itoa(int(r.masters.Spec.Ports[0].Port)))
}

// Credentials returns the credentials of the most privileged client role whose Secret the user may read.
func (r *Release) Credentials(ctx context.Context) (creds.PEM, error) {
	var first error
	for _, role := range []creds.Role{creds.Admin, creds.Writer, creds.Reader} {
		files, err := kube.Secrets{API: r.api}.Get(ctx, r.masters.Annotations[kube.SecretAnnotation+string(role)])
		if !apierrors.IsForbidden(err) && !errors.Is(err, fs.ErrNotExist) {
			return files, err
		}
		first = cmp.Or(first, err)
	}
	return creds.PEM{}, fmt.Errorf("cannot read the credentials of any role: %w; "+
		"ask for access, or give some with --certs", first)
}

// Dial connects to the release's pod with the given address. For the masters' address it picks any master, as their
// Service would.
func (r *Release) Dial(ctx context.Context, address string) (net.Conn, error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	request, missing := r.api.Do(http.MethodGet, "pods"), fmt.Errorf("no pod of the release has the address %s", host)
	if host == r.masters.Name {
		request.Param("labelSelector", kube.Selector(r.name, "master"))
		missing = fmt.Errorf("no master is running; see: kubectl get pods --namespace %s", r.api.Namespace)
	} else {
		request.Param("labelSelector", kube.Selector(r.name, "")).Param("fieldSelector", "status.podIP="+host)
	}
	var list corev1.PodList
	if err := request.Timeout(requestTimeout).Do(ctx).Into(&list); err != nil {
		return nil, err
	}
	pods := slices.DeleteFunc(list.Items, func(p corev1.Pod) bool { return p.Status.Phase != corev1.PodRunning })
	if ready := slices.DeleteFunc(slices.Clone(pods), func(p corev1.Pod) bool { return !isReady(p) }); len(ready) > 0 {
		pods = ready
	}
	if len(pods) == 0 {
		return nil, missing
	}
	return forward(ctx, r.api, pods[rand.N(len(pods))].Name, port)
}

func isReady(pod corev1.Pod) bool {
	return pod.DeletionTimestamp == nil && slices.ContainsFunc(pod.Status.Conditions, func(c corev1.PodCondition) bool {
		return c.Type == corev1.PodReady && c.Status == corev1.ConditionTrue
	})
}

// Package kube is a minimal client for the parts of the Kubernetes API that FlatDFS uses. It also defines the
// labels by which FlatDFS finds the objects of its Helm chart.
//
// It knows only the core and apps groups. A full clientset would double the
// size of the binary, and slow the start of every command.
package kube

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/url"
	"os"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	_ "k8s.io/client-go/plugin/pkg/client/auth" // the auth providers of kubectl
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"
)

// Labels and annotations that the chart sets.
const (
	releaseLabel   = "app.kubernetes.io/instance"
	ComponentLabel = "app.kubernetes.io/component"
	// VolumeSizeAnnotation, on a StatefulSet, is the size that its claims should have. It is needed because
	// the claim templates of a StatefulSet are immutable.
	VolumeSizeAnnotation = "flatdfs/volume-size"
	// SecretAnnotation followed by a role, on the masters' Service, names the Secret with that role's credentials.
	SecretAnnotation = "flatdfs/secret-"
)

// Selector matches the objects of a Helm release, or only those of one component.
//
// Argo CD may rewrite the release label on every object except pods. So to find other objects, pass an empty
// release, which matches any, and filter the result with Selects on each object's pod selector.
func Selector(release, component string) string {
	set := labels.Set{"app.kubernetes.io/name": "flatdfs", releaseLabel: release, ComponentLabel: component}
	maps.DeleteFunc(set, func(_, value string) bool { return value == "" })
	return set.String()
}

// Selects reports whether a selector is for the pods of a release.
func Selects(selector map[string]string, release string) bool {
	return selector[releaseLabel] == release
}

// API is a connection to the API server, for one namespace.
type API struct {
	Config     *rest.Config
	Scheme     *runtime.Scheme
	Core, Apps *rest.RESTClient
	Namespace  string
}

// Connect finds the API server as kubectl does: by $KUBECONFIG, ~/.kube/config or the pod's service account.
// An empty context or namespace is the default one. It does no network I/O.
func Connect(context, namespace string) (*API, error) {
	loader := clientcmd.NewNonInteractiveDeferredLoadingClientConfig(
		clientcmd.NewDefaultClientConfigLoadingRules(), &clientcmd.ConfigOverrides{CurrentContext: context})
	cfg, err := loader.ClientConfig()
	if clientcmd.IsEmptyConfig(err) {
		return nil, errors.New("no Kubernetes cluster is configured; " +
			"set KUBECONFIG, or check that this works: kubectl get pods")
	}
	if err == nil && namespace == "" {
		namespace, _, err = loader.Namespace()
	}
	if err != nil {
		return nil, fmt.Errorf("kubeconfig: %w", err)
	}
	cfg.UserAgent, cfg.QPS, cfg.Burst = "flatdfs", 50, 100
	if cfg.Proxy == nil && isOwnCluster(cfg.Host) {
		cfg.Proxy = func(*http.Request) (*url.URL, error) { return nil, nil }
	}
	api := &API{Config: cfg, Scheme: runtime.NewScheme(), Namespace: namespace}
	groups := runtime.NewSchemeBuilder(corev1.AddToScheme, appsv1.AddToScheme)
	if err := groups.AddToScheme(api.Scheme); err != nil {
		return nil, err
	}
	if api.Core, err = api.group("/api", corev1.SchemeGroupVersion); err != nil {
		return nil, err
	}
	api.Apps, err = api.group("/apis", appsv1.SchemeGroupVersion)
	return api, err
}

// isOwnCluster reports whether server is the Service by which a pod reaches its API server. No proxy
// outside the cluster can reach that address. A host name in its place may well need a proxy.
func isOwnCluster(server string) bool {
	host, port := os.Getenv("KUBERNETES_SERVICE_HOST"), os.Getenv("KUBERNETES_SERVICE_PORT")
	return net.ParseIP(host) != nil && server == "https://"+net.JoinHostPort(host, port)
}

func (a *API) group(path string, version schema.GroupVersion) (*rest.RESTClient, error) {
	cfg := rest.CopyConfig(a.Config)
	cfg.APIPath, cfg.GroupVersion = path, &version
	cfg.NegotiatedSerializer = serializer.NewCodecFactory(a.Scheme).WithoutConversion()
	return rest.RESTClientFor(cfg)
}

// Do starts a request for a resource of the core group.
func (a *API) Do(verb, resource string) *rest.Request {
	return a.Core.Verb(verb).Namespace(a.Namespace).Resource(resource)
}

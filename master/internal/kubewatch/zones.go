package kubewatch

import (
	"context"
	"maps"
	"net/http"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
)

// zoneTTL is how long a node's label is trusted before it is read again.
const zoneTTL = 5 * time.Minute

// zones caches the zone labels of the nodes that run a chunkserver. The nodes are read one by one, since a
// watch would need permission to list all nodes.
type zones struct {
	mu     sync.Mutex
	byNode map[string]zone
}

type zone struct {
	name   string
	known  bool
	readAt time.Time
}

// Zone returns a node's zone label.
func (w *Watch) Zone(node string) (string, bool) {
	w.zones.mu.Lock()
	defer w.zones.mu.Unlock()
	z := w.zones.byNode[node]
	return z.name, z.known
}

func (w *Watch) learnZone(ctx context.Context, name string) {
	w.zones.mu.Lock()
	z := w.zones.byNode[name]
	w.zones.mu.Unlock()
	if name == "" || time.Since(z.readAt) < zoneTTL {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	var node corev1.Node
	switch err := w.api.Core.Verb(http.MethodGet).Resource("nodes").Name(name).Do(ctx).Into(&node); {
	case err == nil:
		z = zone{node.Labels[corev1.LabelTopologyZone], true, time.Now()}
	case apierrors.IsForbidden(err), apierrors.IsNotFound(err): // the chart can be installed without that right
		z.readAt = time.Now()
	}
	w.zones.mu.Lock()
	defer w.zones.mu.Unlock()
	if w.zones.byNode == nil {
		w.zones.byNode = map[string]zone{}
	}
	w.zones.byNode[name] = z
	maps.DeleteFunc(w.zones.byNode, func(_ string, z zone) bool {
		return !z.readAt.IsZero() && time.Since(z.readAt) > 24*time.Hour
	})
}

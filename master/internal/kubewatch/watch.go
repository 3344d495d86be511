// Package kubewatch implements platform.Platform for a Helm release. It watches the API server in the
// background, and answers from the last known state while the API server is down.
package kubewatch

import (
	"context"
	"log/slog"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/go-logr/logr"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/tools/cache"
	"k8s.io/client-go/tools/record"
	"k8s.io/klog/v2"

	"github.com/flatdfs/flatdfs/internal/kube"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/master/internal/platform"
)

const (
	chunkserver = "chunkserver"
	// refreshTimeout is well within the time that a chunkserver waits for its answer.
	refreshTimeout = 700 * time.Millisecond
	pollInterval   = 2 * time.Second
	requestTimeout = 5 * time.Second
)

// Watch follows one release.
type Watch struct {
	api                *kube.API
	release            string
	log                *slog.Logger
	sets, pods, claims cache.SharedInformer
	zones              zones
	events             chan platform.Event

	mu    sync.Mutex
	fresh *appsv1.StatefulSet // the chunkservers' StatefulSet, as Refresh last read it
}

// New returns a Watch that does no I/O until it is run.
func New(api *kube.API, release string, log *slog.Logger) *Watch {
	w := &Watch{api: api, release: release, log: log, events: make(chan platform.Event, maxQueuedEvents)}
	follow := func(client cache.Getter, resource, selector string, kind runtime.Object) cache.SharedInformer {
		filter := func(o *metav1.ListOptions) { o.LabelSelector = selector }
		source := cache.NewFilteredListWatchFromClient(client, resource, api.Namespace, filter)
		informer := cache.NewSharedInformer(source, kind, 0)
		_ = informer.SetTransform(func(object any) (any, error) { // fails only once it runs
			if meta, ok := object.(metav1.Object); ok {
				meta.SetManagedFields(nil) // most of its size
			}
			return object, nil
		})
		return informer
	}
	w.sets = follow(api.Apps, "statefulsets", kube.Selector("", ""), &appsv1.StatefulSet{})
	w.pods = follow(api.Core, "pods", kube.Selector(release, chunkserver), &corev1.Pod{})
	// Claims are watched without a selector: one that was made by hand, as from a snapshot, has no labels.
	w.claims = follow(api.Core, "persistentvolumeclaims", "", &corev1.PersistentVolumeClaim{})
	return w
}

// Run watches the release until ctx ends. It enlarges claims only while leads returns true.
func (w *Watch) Run(ctx context.Context, leads func() bool) {
	ctx = klog.NewContext(ctx, logr.FromSlogHandler(w.log.With("from", "kubernetes").Handler()))
	var work sync.WaitGroup
	defer work.Wait()
	for _, informer := range []cache.SharedInformer{w.sets, w.pods, w.claims} {
		work.Go(func() { informer.RunWithContext(ctx) })
	}
	work.Go(func() { w.sendEvents(ctx, record.NewBroadcaster(record.WithContext(ctx))) })
	for grower := newGrower(w); ctx.Err() == nil; _ = retry.Sleep(ctx, pollInterval) {
		for _, pod := range all[*corev1.Pod](w.pods) {
			w.learnZone(ctx, pod.Spec.NodeName)
		}
		if leads() {
			grower.step(ctx)
		}
	}
}

func all[T runtime.Object](informer cache.SharedInformer) (objects []T) {
	for _, object := range informer.GetStore().List() {
		objects = append(objects, object.(T))
	}
	return objects
}

// one returns the object of that name from an informer's cache, or nil if there is none.
func one[T runtime.Object](w *Watch, informer cache.SharedInformer, name string) T {
	object, _, _ := informer.GetStore().GetByKey(w.api.Namespace + "/" + name)
	typed, _ := object.(T)
	return typed
}

func (w *Watch) own(sets []*appsv1.StatefulSet) []*appsv1.StatefulSet {
	return slices.DeleteFunc(sets, func(set *appsv1.StatefulSet) bool {
		return !kube.Selects(set.Spec.Selector.MatchLabels, w.release)
	})
}

// chunkservers returns the latest known state of the chunkservers' StatefulSet, or nil if there is none.
func (w *Watch) chunkservers() (latest *appsv1.StatefulSet) {
	for _, set := range w.own(all[*appsv1.StatefulSet](w.sets)) {
		if set.Labels[kube.ComponentLabel] == chunkserver {
			latest = set
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	watchIsBehind := func() bool {
		return latest != nil && latest.UID == w.fresh.UID && latest.Generation < w.fresh.Generation
	}
	if w.fresh != nil && (!w.sets.HasSynced() || watchIsBehind()) {
		return w.fresh
	}
	return latest
}

// Refresh reads the chunkservers' StatefulSet directly, since the watch may not have delivered a change to
// the number of replicas yet.
func (w *Watch) Refresh(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, refreshTimeout)
	defer cancel()
	var list appsv1.StatefulSetList
	request := w.api.Apps.Verb(http.MethodGet).Namespace(w.api.Namespace).Resource("statefulsets").
		Param("labelSelector", kube.Selector("", chunkserver))
	if request.Do(ctx).Into(&list) != nil {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, set := range list.Items {
		if kube.Selects(set.Spec.Selector.MatchLabels, w.release) {
			w.fresh = &set
		}
	}
}

// Intent returns what Kubernetes means to happen to a disk. server is the name of the disk's pod, and device
// is the disk's path in that pod.
func (w *Watch) Intent(server, device string) platform.Intent {
	set := w.chunkservers()
	if set == nil && w.sets.HasSynced() {
		return platform.ShutDown
	}
	if set == nil {
		return platform.Unknown
	}
	v := view{set: set, pod: one[*corev1.Pod](w, w.pods, server), complete: w.pods.HasSynced() && w.claims.HasSynced()}
	return v.intent(server, device, func(name string) *corev1.PersistentVolumeClaim {
		return one[*corev1.PersistentVolumeClaim](w, w.claims, name)
	})
}

func podName(set *appsv1.StatefulSet, ordinal int) string {
	return set.Name + "-" + strconv.Itoa(ordinal)
}

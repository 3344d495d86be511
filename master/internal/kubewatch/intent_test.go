package kubewatch

import (
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/flatdfs/flatdfs/master/internal/platform"
)

func TestTheIntentForADisk(t *testing.T) {
	type world struct {
		view
		server, device string
		claims         map[string]*corev1.PersistentVolumeClaim
	}
	const own, other = "disk-1-x-2", "disk-10-x-2"
	starting := func(w *world) { w.pod.Status.ContainerStatuses[0].Ready = false }
	for name, c := range map[string]struct {
		change func(*world)
		want   platform.Intent
	}{
		"all is well":                    {func(*world) {}, platform.Wanted},
		"a server outside Kubernetes":    {func(w *world) { w.server = "10.0.0.1:7410" }, platform.Unknown},
		"a server with a name like ours": {func(w *world) { w.server = "x-07" }, platform.Unknown},
		"claims are not listed yet":      {func(w *world) { w.complete, w.claims = false, nil }, platform.Unknown},
		"scaled down":                    {func(w *world) { *w.set.Spec.Replicas = 2 }, platform.Retired},
		"scaled to nothing":              {func(w *world) { *w.set.Spec.Replicas = 0 }, platform.ShutDown},
		"being uninstalled": {
			func(w *world) { w.set.DeletionTimestamp = new(metav1.Now()) }, platform.ShutDown,
		},
		"the image is being pulled": {
			func(w *world) { w.pod.Status = corev1.PodStatus{Phase: corev1.PodPending} }, platform.Restarting,
		},
		"the disk is being opened": {starting, platform.Restarting},
		"it crashes again and again": {
			func(w *world) { starting(w); w.pod.Status.ContainerStatuses[0].RestartCount = 5 }, platform.Wanted,
		},
		"it waits for a node": {func(w *world) { starting(w); w.pod.Spec.NodeName = "" }, platform.Wanted},
		"it is stuck on a dead node": {
			func(w *world) { starting(w); w.pod.DeletionTimestamp = new(metav1.Now()) }, platform.Wanted,
		},
		"there is no pod":   {func(w *world) { w.pod = nil }, platform.Wanted},
		"the claim is gone": {func(w *world) { starting(w); delete(w.claims, own) }, platform.VolumeGone},
		"so is that of a file": {
			func(w *world) { w.device += "/flatlfs.img"; delete(w.claims, own) }, platform.VolumeGone,
		},
		"the claim is being deleted": {
			func(w *world) { w.claims[own].DeletionTimestamp = new(metav1.Now()) }, platform.VolumeGone,
		},
		"the volume is lost": {
			func(w *world) { w.claims[own].Status.Phase = corev1.ClaimLost }, platform.VolumeGone,
		},
		"another disk's claim is gone": {func(w *world) { delete(w.claims, other) }, platform.Wanted},
	} {
		w := &world{server: "x-2", device: "/disks/disk-1", claims: map[string]*corev1.PersistentVolumeClaim{}}
		w.view = view{
			complete: true,
			set: &appsv1.StatefulSet{
				ObjectMeta: metav1.ObjectMeta{Name: "x"},
				Spec:       appsv1.StatefulSetSpec{Replicas: new(int32(3))},
			},
			pod: &corev1.Pod{
				Spec: corev1.PodSpec{NodeName: "node"},
				Status: corev1.PodStatus{
					Phase: corev1.PodRunning, ContainerStatuses: []corev1.ContainerStatus{{Ready: true}},
				},
			},
		}
		for _, template := range []string{"disk-1", "disk-10"} {
			w.set.Spec.VolumeClaimTemplates = append(w.set.Spec.VolumeClaimTemplates,
				corev1.PersistentVolumeClaim{ObjectMeta: metav1.ObjectMeta{Name: template}})
			w.claims[template+"-x-2"] = &corev1.PersistentVolumeClaim{
				Status: corev1.PersistentVolumeClaimStatus{Phase: corev1.ClaimBound},
			}
		}
		c.change(w)
		claimNamed := func(name string) *corev1.PersistentVolumeClaim { return w.claims[name] }
		if got := w.intent(w.server, w.device, claimNamed); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}

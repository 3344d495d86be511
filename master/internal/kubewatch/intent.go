package kubewatch

import (
	"slices"
	"strconv"
	"strings"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"

	"github.com/flatdfs/flatdfs/master/internal/platform"
)

// view is what Kubernetes shows of one chunkserver.
type view struct {
	set      *appsv1.StatefulSet
	pod      *corev1.Pod // nil if there is none
	complete bool        // pods and claims have been listed
}

func replicas(set *appsv1.StatefulSet) int {
	if set.Spec.Replicas == nil {
		return 1
	}
	return int(*set.Spec.Replicas)
}

func (v view) intent(server, device string, claimNamed func(string) *corev1.PersistentVolumeClaim) platform.Intent {
	ordinal, err := strconv.Atoi(strings.TrimPrefix(server, v.set.Name+"-"))
	switch {
	case err != nil || server != podName(v.set, ordinal):
		return platform.Unknown
	case v.set.DeletionTimestamp != nil || replicas(v.set) == 0:
		return platform.ShutDown
	case ordinal >= replicas(v.set):
		return platform.Retired
	case !v.complete:
		return platform.Unknown
	}
	for _, template := range v.set.Spec.VolumeClaimTemplates {
		// The chart puts each volume at a path that contains the name of its claim template.
		if !slices.Contains(strings.Split(device, "/"), template.Name) {
			continue
		}
		// The disk's claim was bound while the disk served. So a claim of that name that is not bound is a
		// replacement, and the old volume is gone.
		claim := claimNamed(template.Name + "-" + server)
		if claim == nil || claim.DeletionTimestamp != nil || claim.Status.Phase != corev1.ClaimBound {
			return platform.VolumeGone
		}
	}
	if v.isStarting() {
		return platform.Restarting
	}
	return platform.Wanted
}

// isStarting reports whether the pod is on its way to being ready. That excludes a pod that waits for a node,
// keeps crashing, or is stuck on a dead node, since nothing suggests that those will come back.
func (v view) isStarting() bool {
	pod := v.pod
	if pod == nil || pod.Spec.NodeName == "" || pod.DeletionTimestamp != nil {
		return false
	}
	failed := func(c corev1.ContainerStatus) bool { return c.RestartCount > 1 }
	if slices.ContainsFunc(slices.Concat(pod.Status.InitContainerStatuses, pod.Status.ContainerStatuses), failed) {
		return false
	}
	// On a node that has died the containers keep their last status, which is ready.
	notReady := func(c corev1.ContainerStatus) bool { return !c.Ready }
	return pod.Status.Phase == corev1.PodPending || slices.ContainsFunc(pod.Status.ContainerStatuses, notReady)
}

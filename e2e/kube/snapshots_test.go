//go:build kube && linux

package kube

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/flatdfs/flatdfs/client"
)

// offerSnapshots adds what a cluster needs for any driver's snapshots: the CRDs, and their controller.
func offerSnapshots(t *testing.T) {
	needSandbox(t)
	crds := strings.TrimSpace(get(output("", "go", "list", "-C", root+"/tools/kubernetes", "-m", "-f", "{{.Dir}}",
		"github.com/kubernetes-csi/external-snapshotter/client/v8"))(t)) + "/config/crd"
	get(output("", "kubectl", "apply", "--kustomize", crds))(t)
	get(output("", "kubectl", "wait", "--for=condition=Established", "crd", "--all"))(t)
	controller := exec.Command("snapshot-controller", "--kubeconfig", os.Getenv("KUBECONFIG"))
	must(t, controller.Start())
	t.Cleanup(func() {
		get(output("", "kubectl", "delete", "--kustomize", crds))(t)
		_, _ = controller.Process.Kill(), controller.Wait()
	})
}

func TestAClaimIsRestoredFromASnapshotTakenWhilePodsWrite(t *testing.T) {
	offerSnapshots(t)
	c := installClaims(t)
	kubectl := func(stdin string, args ...string) {
		get(output(stdin, "kubectl", append(args, "--namespace", c.users.namespace)...))(t)
	}
	c.whileShared(t, "data", nil, func() {
		kubectl(fmt.Sprintf(`{apiVersion: snapshot.storage.k8s.io/v1, kind: VolumeSnapshot, metadata: {name: first},
			spec: {volumeSnapshotClassName: flatdfs.%s, source: {persistentVolumeClaimName: data}}}`, c.namespace),
			"create", "--filename=-")
		kubectl("", "wait", "--for=jsonpath={.status.readyToUse}=true", "--timeout=3m", "volumesnapshot/first")
	})
	must(t, api.CoreV1().Pods(c.users.namespace).DeleteCollection(t.Context(), metav1.DeleteOptions{},
		metav1.ListOptions{}))
	kubectl("", "delete", "pvc", "data")

	c.claim(t, "restored", "1Gi", func(s *claimSpec) {
		s.DataSource = &corev1.TypedLocalObjectReference{
			APIGroup: new("snapshot.storage.k8s.io"), Kind: "VolumeSnapshot", Name: "first",
		}
	})
	for n := 1; n <= nodes; n++ {
		c.users.finish(t, c.users.start(t, claimPod("restored", n, "check", "/data", node(n), "21")))
	}
	if _, err := c.flatdfs("", "stat", c.volume(t, "restored")+"/stop"); err == nil {
		t.Error("the new claim has a file that was written after the snapshot")
	}
	kubectl("", "delete", "volumesnapshot", "first")
	c.await(t, "the snapshot and its volume to go", func(s *client.Status) bool {
		return s.Snapshots == 0 && s.VolumeCount == 2
	})
}

func TestTheChartMirrorsIntoAClaim(t *testing.T) {
	r := newRelease(t, "baseline", "--set", "mirror.enabled=true,mirror.existingClaim=mirror,mirror.schedule=0 0 1 1 *")
	claim := &corev1.PersistentVolumeClaim{ObjectMeta: metav1.ObjectMeta{Name: "mirror"}}
	claim.Spec.AccessModes = []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce}
	claim.Spec.Resources.Requests = corev1.ResourceList{corev1.ResourceStorage: resource.MustParse("1Gi")}
	r.install(t)
	get(api.CoreV1().PersistentVolumeClaims(r.namespace).Create(t.Context(), claim, metav1.CreateOptions{}))(t)
	for _, job := range []string{"first", "second"} {
		get(r.flatdfs(job, "put", "-", "/"+job))(t)
		get(output("", "kubectl", "create", "job", job, "--from=cronjob/flatdfs-mirror", "--namespace", r.namespace))(t)
		if notes := r.finishJob(t, job); len(notes) > 0 {
			t.Errorf("it has not kept everything: %s", notes)
		}
	}
	if listed := get(r.flatdfs("", "snapshot", "ls", "/"))(t); strings.Count(listed, "mirror-") != 1 {
		t.Errorf("the snapshots are:\n%s", listed)
	}
}

//go:build kube && linux

package kube

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/flatdfs/flatdfs/client"
)

const chart = root + "/charts/flatdfs"

// release is the chart under the name "flatdfs", in a namespace of its own.
type release struct {
	namespace string
	chart     string
	values    []string       // as flags for helm
	written   map[string]int // how many files each load was told it had written
}

// newRelease installs nothing yet. level is the Pod Security level that the namespace enforces.
func newRelease(t testing.TB, level string, values ...string) *release {
	namespace := get(api.CoreV1().Namespaces().Create(t.Context(), &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{
		GenerateName: "flatdfs-test-", Labels: map[string]string{"pod-security.kubernetes.io/enforce": level},
	}}, metav1.CreateOptions{}))(t)
	r := &release{namespace: namespace.Name, chart: chart, written: map[string]int{}, values: append([]string{
		"--set", "image.repository=" + *registry + "/flatdfs,storageClass=" + *storageClass +
			",chunkserver.disks.size=4Gi,etcd.size=2Gi",
	}, values...)}
	t.Cleanup(func() { r.remove(t) })
	return r
}

func (r *release) remove(t testing.TB) {
	if t.Failed() {
		r.describe(t)
	}
	_, err := output("", "helm", "uninstall", "flatdfs", "--namespace", r.namespace, "--ignore-not-found")
	must(t, err)
	ctx := context.Background()
	// Helm knows nothing of what kubectl applied.
	must(t, api.AppsV1().StatefulSets(r.namespace).DeleteCollection(ctx, metav1.DeleteOptions{}, metav1.ListOptions{}))
	// Wait for the pods before deleting the namespace. Kubernetes looks at a terminating namespace again only
	// after half of its pods' grace period, or at its resync every 5 minutes.
	eventually(t, "the chunkservers to stop", func() error {
		chunkservers := metav1.ListOptions{LabelSelector: "app.kubernetes.io/component=chunkserver"}
		pods, err := api.CoreV1().Pods(r.namespace).List(ctx, chunkservers)
		if err != nil {
			return err
		}
		return unless(len(pods.Items) == 0, "%d are left", len(pods.Items))
	})
	must(t, api.CoreV1().Namespaces().Delete(ctx, r.namespace, metav1.DeleteOptions{}))
	eventually(t, "the namespace to go", func() error {
		_, err := api.CoreV1().Namespaces().Get(ctx, r.namespace, metav1.GetOptions{})
		return unless(apierrors.IsNotFound(err), "it is there (%v)", err)
	})
}

func (r *release) describe(t testing.TB) {
	ctx := context.Background()
	warnings := metav1.ListOptions{FieldSelector: "type=Warning"}
	if events, err := api.CoreV1().Events(r.namespace).List(ctx, warnings); err == nil {
		for _, e := range events.Items[max(len(events.Items)-30, 0):] {
			t.Logf("%s %s: %s", e.LastTimestamp.Format("15:04:05"), e.InvolvedObject.Name, e.Message)
		}
	}
	if pods, err := api.CoreV1().Pods(r.namespace).List(ctx, metav1.ListOptions{}); err == nil {
		for _, pod := range pods.Items {
			tail := &corev1.PodLogOptions{TailLines: new(int64(15))}
			logs, _ := api.CoreV1().Pods(r.namespace).GetLogs(pod.Name, tail).DoRaw(ctx)
			t.Logf("%s, %s on %s at %s:\n%s", pod.Name, pod.Status.Phase, pod.Spec.NodeName, pod.Status.PodIP, logs)
		}
	}
}

func (r *release) helm(t testing.TB, args ...string) string {
	t.Helper()
	return get(output("", "helm", append(args, "--namespace", r.namespace)...))(t)
}

func (r *release) install(t testing.TB) {
	t.Helper()
	r.helm(t, append([]string{"install", "flatdfs", r.chart, "--wait"}, r.values...)...)
}

// upgrade keeps what it sets for later calls.
func (r *release) upgrade(t testing.TB, set string) {
	t.Helper()
	r.values = append(r.values, "--set", set)
	r.helm(t, append([]string{"upgrade", "flatdfs", r.chart, "--wait"}, r.values...)...)
}

// flatdfs runs the command line as from a laptop.
func (r *release) flatdfs(stdin string, args ...string) (string, error) {
	return output(stdin, "flatdfs", append([]string{"--kube", r.namespace + "/flatdfs"}, args...)...)
}

func (r *release) await(t testing.TB, what string, ok func(*client.Status) bool) (s *client.Status) {
	t.Helper()
	eventually(t, what, func() error {
		out, err := r.flatdfs("", "status", "--json")
		if s = new(client.Status); err != nil {
			return err
		}
		must(t, json.Unmarshal([]byte(out), s))
		return unless(ok(s), "%+v", s)
	})
	return s
}

// awaitHealth waits until just that many disks are known, all are in use, and each has what it should.
func (r *release) awaitHealth(t testing.TB, disks int) *client.Status {
	t.Helper()
	s := r.await(t, fmt.Sprint("full health on ", disks, " disks"), func(s *client.Status) bool {
		return len(s.Disks) == disks && s.UnderReplicatedBlocks == 0 && s.WriteCopies == s.Replicas &&
			!slices.ContainsFunc(s.Disks, func(d client.DiskStatus) bool { return !d.Up || d.Draining })
	})
	eventually(t, "fsck", func() error {
		_, err := r.flatdfs("", "fsck")
		return err
	})
	return s
}

// pods returns those of one component, or of all servers.
func (r *release) pods(t testing.TB, component string) []corev1.Pod {
	t.Helper()
	if component == "" {
		component = "etcd,master,chunkserver"
	}
	options := metav1.ListOptions{LabelSelector: "app.kubernetes.io/component in (" + component + ")"}
	return get(api.CoreV1().Pods(r.namespace).List(t.Context(), options))(t).Items
}

// awaitPods waits until there are just that many servers, all ready, and none of them is one of old.
func (r *release) awaitPods(t testing.TB, count int, old ...corev1.Pod) {
	t.Helper()
	eventually(t, fmt.Sprint(count, " ready pods"), func() error {
		pods := r.pods(t, "")
		for _, pod := range pods {
			ready := slices.ContainsFunc(pod.Status.Conditions, func(c corev1.PodCondition) bool {
				return c.Type == corev1.PodReady && c.Status == corev1.ConditionTrue
			})
			samePod := func(o corev1.Pod) bool { return o.UID == pod.UID }
			if !ready || pod.DeletionTimestamp != nil || slices.ContainsFunc(old, samePod) {
				return fmt.Errorf("%s is old, or not ready", pod.Name)
			}
		}
		return unless(len(pods) == count, "there are %d", len(pods))
	})
}

func (r *release) pod(t testing.TB, name string) corev1.Pod {
	t.Helper()
	return *get(api.CoreV1().Pods(r.namespace).Get(t.Context(), name, metav1.GetOptions{}))(t)
}

func (r *release) delete(t testing.TB, pods ...corev1.Pod) {
	t.Helper()
	for _, pod := range pods {
		must(t, api.CoreV1().Pods(r.namespace).Delete(t.Context(), pod.Name, metav1.DeleteOptions{}))
	}
}

// loseVolumes deletes pods together with their claims.
func (r *release) loseVolumes(t testing.TB, pods ...corev1.Pod) {
	t.Helper()
	for _, pod := range pods {
		for _, v := range pod.Spec.Volumes {
			if v.PersistentVolumeClaim != nil {
				claims := api.CoreV1().PersistentVolumeClaims(r.namespace)
				must(t, claims.Delete(t.Context(), v.PersistentVolumeClaim.ClaimName, metav1.DeleteOptions{}))
			}
		}
	}
	r.delete(t, pods...)
}

func (r *release) leader(t testing.TB) corev1.Pod {
	t.Helper()
	host, _, err := net.SplitHostPort(r.await(t, "a leader", func(*client.Status) bool { return true }).Leader)
	must(t, err)
	masters := r.pods(t, "master")
	return masters[slices.IndexFunc(masters, func(p corev1.Pod) bool { return p.Status.PodIP == host })]
}

// events counts the masters' Events that have this reason, and this text in their message.
func (r *release) events(t testing.TB, reason, text string) (count int) {
	t.Helper()
	options := metav1.ListOptions{FieldSelector: "source=flatdfs-master,reason=" + reason}
	for _, e := range get(api.CoreV1().Events(r.namespace).List(t.Context(), options))(t).Items {
		if strings.Contains(e.Message, text) {
			count++
		}
	}
	return count
}

func (r *release) awaitEvent(t testing.TB, reason, text string) {
	t.Helper()
	eventually(t, "the Event "+reason, func() error {
		return unless(r.events(t, reason, text) > 0, "there is none with %q", text)
	})
}

// credentials returns all certificates of the release, as one text.
func (r *release) credentials(t testing.TB) (all string) {
	t.Helper()
	for _, name := range []string{"authority", "node", "admin", "writer", "reader"} {
		secret := get(api.CoreV1().Secrets(r.namespace).Get(t.Context(), "flatdfs-"+name, metav1.GetOptions{}))(t)
		all += string(secret.Data["tls.crt"])
	}
	return all
}

func cordon(ctx context.Context, node string, on bool) error {
	patch := fmt.Appendf(nil, `{"spec":{"unschedulable":%t}}`, on)
	_, err := api.CoreV1().Nodes().Patch(ctx, node, types.MergePatchType, patch, metav1.PatchOptions{})
	return err
}

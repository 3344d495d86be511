//go:build kube && linux

package kube

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/yaml"

	"github.com/flatdfs/flatdfs/client"
)

// With the default values there are three etcd members, two masters and three chunkservers.
const servers = 8

// TestDefaultValues takes one release through all that can happen to it. After each step, every file is compared.
func TestDefaultValues(t *testing.T) {
	r := newRelease(t, "baseline")
	r.install(t)
	for _, step := range []struct {
		name string
		run  func(*testing.T)
	}{
		{"it works as installed", r.worksAsInstalled},
		{"roles hold", r.rolesHold},
		{"the leader is deleted", r.leaderIsDeleted},
		{"a node is drained", r.nodeIsDrained},
		{"an upgrade rolls every pod", r.upgradeRollsEveryPod},
		{"chunkservers scale", r.chunkserversScale},
		{"all chunkservers are deleted", r.allChunkserversAreDeleted},
		{"the API server is down", r.apiServerIsDown},
		{"all pods are deleted", r.allPodsAreDeleted},
		{"it is installed again", r.isInstalledAgain},
		{"a chunkserver loses its volume", r.chunkserverLosesItsVolume},
		{"a lost volume is not replaced", r.lostVolumeIsNotReplaced},
		{"an etcd member loses its volume", r.etcdMemberLosesItsVolume},
	} {
		if !t.Run(step.name, func(t *testing.T) {
			if step.run(t); len(r.written) == 0 {
				r.underLoad(t, func() {})
			}
			r.verify(t)
		}) {
			break
		}
	}
}

func (r *release) worksAsInstalled(t *testing.T) {
	t.Log(r.helm(t, "test", "flatdfs", "--logs"))
	var job batchv1.Job
	example := string(get(os.ReadFile(root + "/examples/bench-job.yaml"))(t))
	must(t, yaml.UnmarshalStrict([]byte(strings.ReplaceAll(example, "REGISTRY/", *registry+"/")), &job))
	get(api.BatchV1().Jobs(r.namespace).Create(t.Context(), &job, metav1.CreateOptions{}))(t)
	t.Logf("%s", r.finishJob(t, job.Name))

	r.awaitEvent(t, "LeaderElected", r.leader(t).Status.PodIP)
	r.await(t, "each disk to have the node and zone of its pod", func(s *client.Status) bool {
		return len(s.Disks) == 3 && !slices.ContainsFunc(s.Disks, func(d client.DiskStatus) bool {
			node := get(api.CoreV1().Nodes().Get(t.Context(), r.pod(t, d.Server).Spec.NodeName, metav1.GetOptions{}))(t)
			return d.Node != node.Name || d.Zone != node.Labels[corev1.LabelTopologyZone]
		})
	})
	for _, pod := range r.pods(t, "") {
		if c := pod.Status.ContainerStatuses[0]; c.RestartCount > 0 || c.User != nil && c.User.Linux.UID == 0 {
			t.Errorf("%s has restarted %d times, and runs as %+v", pod.Name, c.RestartCount, c.User)
		}
	}
}

func (r *release) rolesHold(t *testing.T) {
	get(r.flatdfs("hello", "put", "-", "/hello.txt"))(t)
	type access struct{ Read, Write, Etcd string }
	for role, want := range map[string]access{
		"":       {"denied", "denied", "denied"},
		"reader": {"allowed", "denied", "denied"},
		"writer": {"allowed", "allowed", "denied"},
		"admin":  {"allowed", "allowed", "denied"},
		"node":   {"allowed", "allowed", "allowed"},
	} {
		pod := userPod("probe", role, "access", "flatdfs-etcd-0:2379")
		// The NetworkPolicy lets these labels through, so it is TLS that is being tested.
		pod.Labels = map[string]string{
			"app.kubernetes.io/name":      "flatdfs",
			"app.kubernetes.io/instance":  "flatdfs",
			"app.kubernetes.io/component": "restore",
		}
		if got := decode[access](t, r.finish(t, r.start(t, pod))); got != want {
			t.Errorf("the role %q: got %+v, want %+v", role, got, want)
		}
	}
}

func (r *release) leaderIsDeleted(t *testing.T) {
	r.underLoad(t, func() {
		old := r.leader(t)
		r.delete(t, old)
		r.awaitPods(t, servers, old)
		r.awaitEvent(t, "LeaderElected", r.leader(t).Status.PodIP)
	})
}

func (r *release) evict(t *testing.T, pod corev1.Pod, dryRun ...string) error {
	eviction := &policyv1.Eviction{
		ObjectMeta:    metav1.ObjectMeta{Name: pod.Name},
		DeleteOptions: &metav1.DeleteOptions{DryRun: dryRun},
	}
	return api.CoreV1().RESTClient().Post().Namespace(r.namespace).Resource("pods").Name(pod.Name).
		SubResource("eviction").MaxRetries(0).Body(eviction).Do(t.Context()).Error()
}

// nodeIsDrained evicts only the release's own pods, and afterwards uncordons the node.
func (r *release) nodeIsDrained(t *testing.T) {
	r.underLoad(t, func() {
		node := r.pod(t, "flatdfs-chunkserver-0").Spec.NodeName
		must(t, cordon(t.Context(), node, true))
		defer func() { must(t, cordon(context.Background(), node, false)) }()
		evicted := slices.DeleteFunc(r.pods(t, ""), func(p corev1.Pod) bool { return p.Spec.NodeName != node })
		for _, pod := range evicted {
			eventually(t, "the eviction of "+pod.Name, func() error { return r.evict(t, pod) })
		}
		if err := r.evict(t, r.pod(t, "flatdfs-chunkserver-1"), metav1.DryRunAll); !apierrors.IsTooManyRequests(err) {
			t.Errorf("the eviction of a second chunkserver did not wait: %v", err)
		}
		eventually(t, "the node to be empty", func() error {
			onNode := func(p corev1.Pod) bool { return p.Spec.NodeName == node }
			return unless(!slices.ContainsFunc(r.pods(t, ""), onNode), "it is not")
		})
		time.Sleep(15 * time.Second) // as for a reboot
		must(t, cordon(t.Context(), node, false))
		r.awaitPods(t, servers, evicted...)
	})
	r.awaitHealth(t, 3)
}

// upgradeRollsEveryPod goes to another version of the chart, and to larger disks.
func (r *release) upgradeRollsEveryPod(t *testing.T) {
	next := filepath.Join(t.TempDir(), "flatdfs-9.9.9.tgz")
	r.helm(t, "package", chart, "--version", "9.9.9", "--app-version", "9.9.9", "--destination", filepath.Dir(next))
	credentials, old := r.credentials(t), r.pods(t, "")
	r.underLoad(t, func() {
		r.chart = next
		r.upgrade(t, "image.tag=0.1.0,podAnnotations.rolled=once,chunkserver.disks.size=6Gi,etcd.size=3Gi")
		r.chart = chart
		r.awaitPods(t, servers, old...)
	})
	r.awaitHealth(t, 3)
	if r.credentials(t) != credentials {
		t.Error("the credentials have changed")
	}
	if lost := r.events(t, "DiskLost", ""); lost > 0 {
		t.Errorf("%d disks were given up, though they were only restarting", lost)
	}
	if sandbox != "" { // elsewhere, the StorageClass may not allow it
		r.await(t, "the disks to grow", func(s *client.Status) bool { return s.CapacityBytes > 3*(5<<30) })
	}
	args := []string{"upgrade", "flatdfs", chart, "--namespace", r.namespace, "--set", "chunkserver.disks.count=2"}
	_, err := output("", "helm", append(args, r.values...)...)
	if err == nil || !strings.Contains(err.Error(), "that cannot change") {
		t.Errorf("a change to the number of claims gave: %v", err)
	}
}

func (r *release) chunkserversScale(t *testing.T) {
	r.underLoad(t, func() {
		for range 2 { // the second time, over the claims that were kept
			r.upgrade(t, "chunkserver.replicas=5")
			r.awaitHealth(t, 5)
			r.await(t, "the new disks to be used", func(s *client.Status) bool {
				return !slices.ContainsFunc(s.Disks, func(d client.DiskStatus) bool { return d.NeededBlocks < 100 })
			})
			r.values = append(r.values, "--set", "chunkserver.replicas=3")
			r.helm(t, append([]string{"upgrade", "flatdfs", r.chart}, r.values...)...) // with no wait, to see all of it
			r.await(t, "two disks to go", func(s *client.Status) bool {
				if s.UnderReplicatedBlocks > 0 {
					t.Fatalf("a chunkserver stopped before its blocks had moved: %+v", s)
				}
				return len(s.Disks) == 3
			})
			r.awaitPods(t, servers)
		}
	})
	r.awaitEvent(t, "DiskDraining", "flatdfs-chunkserver-4")
	r.awaitHealth(t, 3)
}

// allChunkserversAreDeleted deletes the pods directly, which bypasses the disruption budget. They must still
// stop one at a time.
func (r *release) allChunkserversAreDeleted(t *testing.T) {
	r.underLoad(t, func() {
		old := r.pods(t, "chunkserver")
		r.delete(t, old...)
		r.awaitPods(t, servers, old...)
	})
	r.awaitHealth(t, 3)
}

// apiServerIsDown also has the leader crash meanwhile.
func (r *release) apiServerIsDown(t *testing.T) {
	needSandbox(t)
	const outage = 30 * time.Second
	pid := func(file string) int {
		return get(strconv.Atoi(strings.TrimSpace(string(get(os.ReadFile(file))(t)))))(t)
	}
	longest := r.underLoad(t, func() {
		leader := r.leader(t)
		node := pid(fmt.Sprintf("%s/logs/%s.pid", sandbox, leader.Spec.NodeName))
		apiServer := pid(sandbox + "/logs/apiserver.pid")
		master := pid(fmt.Sprintf("/proc/%d/root/run/containerd/io.containerd.runtime.v2.task/k8s.io/%s/init.pid",
			node, strings.TrimPrefix(leader.Status.ContainerStatuses[0].ContainerID, "containerd://")))
		must(t, syscall.Kill(apiServer, syscall.SIGSTOP))
		defer func() { must(t, syscall.Kill(apiServer, syscall.SIGCONT)) }()
		must(t, syscall.Kill(master, syscall.SIGKILL))
		time.Sleep(outage)
	})
	if longest > outage/2 {
		t.Errorf("a call waited for %v, so for the API server", longest)
	}
	r.awaitPods(t, servers)
}

func (r *release) allPodsAreDeleted(t *testing.T) {
	before, old := r.awaitHealth(t, 3), r.pods(t, "")
	r.delete(t, old...)
	r.awaitPods(t, servers, old...)
	r.wantSameDisks(t, before)
}

func (r *release) wantSameDisks(t *testing.T, before *client.Status) {
	after := r.awaitHealth(t, 3)
	if after.Cluster != before.Cluster || after.Files != before.Files ||
		!slices.EqualFunc(after.Disks, before.Disks, func(a, b client.DiskStatus) bool { return a.ID == b.ID }) {
		t.Errorf("the cluster was %+v\nand is %+v", before, after)
	}
}

func (r *release) isInstalledAgain(t *testing.T) {
	before, credentials := r.awaitHealth(t, 3), r.credentials(t)
	r.helm(t, "uninstall", "flatdfs", "--wait")
	r.awaitPods(t, 0)
	r.install(t)
	if r.wantSameDisks(t, before); r.credentials(t) != credentials {
		t.Error("the credentials have changed")
	}
}

func (r *release) chunkserverLosesItsVolume(t *testing.T) {
	lost, old := r.awaitHealth(t, 3).Disks[1], r.pod(t, "flatdfs-chunkserver-1")
	r.underLoad(t, func() {
		r.loseVolumes(t, old)
		r.awaitPods(t, servers, old)
		if now := r.awaitHealth(t, 3).Disks[1]; now.ID == lost.ID {
			t.Error("the disk is the same as before")
		}
	})
	r.awaitEvent(t, "DiskLost", lost.ID)
	r.awaitEvent(t, "RepairStarted", "")
	r.awaitEvent(t, "RepairFinished", "")
}

// lostVolumeIsNotReplaced keeps a replacement pod from starting, so the master can only learn from Kubernetes
// that the disk will not come back.
func (r *release) lostVolumeIsNotReplaced(t *testing.T) {
	r.upgrade(t, "chunkserver.replicas=4")
	r.awaitHealth(t, 4)
	quotas := api.CoreV1().ResourceQuotas(r.namespace)
	get(quotas.Create(t.Context(), &corev1.ResourceQuota{
		ObjectMeta: metav1.ObjectMeta{Name: "no-claims"},
		Spec: corev1.ResourceQuotaSpec{
			Hard: corev1.ResourceList{corev1.ResourcePersistentVolumeClaims: resource.MustParse("0")},
		},
	}, metav1.CreateOptions{}))(t)
	r.underLoad(t, func() {
		r.loseVolumes(t, r.pod(t, "flatdfs-chunkserver-3"))
		r.awaitHealth(t, 3)
	})
	r.awaitEvent(t, "DiskLost", "flatdfs-chunkserver-3")
	must(t, quotas.Delete(t.Context(), "no-claims", metav1.DeleteOptions{}))
	r.upgrade(t, "chunkserver.replicas=3")
}

func (r *release) etcdMemberLosesItsVolume(t *testing.T) {
	r.underLoad(t, func() {
		old := r.pod(t, "flatdfs-etcd-1")
		r.loseVolumes(t, old)
		r.awaitPods(t, servers, old)
		// The load goes on only if the new member counts towards the majority.
		other := r.pod(t, "flatdfs-etcd-0")
		r.loseVolumes(t, other)
		r.awaitPods(t, servers, other)
	})
	r.awaitHealth(t, 3)
}

//go:build kube && linux

package kube

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// This file has what the scenarios of the CSI driver share.

// claims is a release with the driver, and a namespace of its users, which enforces the restricted level.
type claims struct {
	*release
	users *release
}

func newClaims(t testing.TB) claims {
	needSandbox(t) // its scenarios kill processes on the nodes
	c := claims{release: newRelease(t, "privileged")}
	c.users = newRelease(t, "restricted")
	t.Cleanup(func() {
		ctx, all, plainly := context.Background(), metav1.ListOptions{}, metav1.DeleteOptions{}
		if t.Failed() {
			c.users.describe(t)
		}
		must(t, api.CoreV1().Pods(c.users.namespace).DeleteCollection(ctx, plainly, all))
		must(t, api.CoreV1().PersistentVolumeClaims(c.users.namespace).DeleteCollection(ctx, plainly, all))
		eventually(t, "the volumes to go", func() error {
			for _, v := range get(api.CoreV1().PersistentVolumes().List(ctx, all))(t).Items {
				if v.Spec.CSI != nil && v.Spec.PersistentVolumeReclaimPolicy == corev1.PersistentVolumeReclaimDelete {
					return fmt.Errorf("%s is left", v.Name)
				}
			}
			return nil
		})
	})
	return c
}

func installClaims(t testing.TB) claims {
	c := newClaims(t)
	c.values = append(c.values, "--set", "csi.enabled=true")
	c.install(t)
	return c
}

func node(i int) string { return fmt.Sprint("node-", i) }

func (c claims) claim(t testing.TB, name, size string, edits ...func(*corev1.PersistentVolumeClaimSpec)) {
	claim := &corev1.PersistentVolumeClaim{ObjectMeta: metav1.ObjectMeta{Name: name}}
	claim.Spec.AccessModes = []corev1.PersistentVolumeAccessMode{corev1.ReadWriteMany}
	claim.Spec.StorageClassName = new("flatdfs." + c.namespace)
	claim.Spec.Resources.Requests = corev1.ResourceList{corev1.ResourceStorage: resource.MustParse(size)}
	for _, edit := range edits {
		edit(&claim.Spec)
	}
	get(api.CoreV1().PersistentVolumeClaims(c.users.namespace).Create(t.Context(), claim, metav1.CreateOptions{}))(t)
}

// volume waits until a claim is bound, and returns its path in FlatDFS.
func (c claims) volume(t testing.TB, claim string) (path string) {
	eventually(t, "the claim "+claim, func() error {
		all := api.CoreV1().PersistentVolumeClaims(c.users.namespace)
		got := get(all.Get(t.Context(), claim, metav1.GetOptions{}))(t)
		path = "/claims/" + got.Spec.VolumeName
		return unless(got.Status.Phase == corev1.ClaimBound, "it is %s", got.Status.Phase)
	})
	return path
}

// claimPod has a claim at /data. It runs on the node of that number, or on any for 0.
func claimPod(claim string, on int, args ...string) *corev1.Pod {
	pod := userPod("probe", "", append([]string{"files"}, args...)...)
	if on > 0 {
		pod.Spec.NodeSelector = map[string]string{"kubernetes.io/hostname": node(on)}
	}
	pod.Spec.Containers[0].VolumeMounts = []corev1.VolumeMount{{Name: "data", MountPath: "/data"}}
	pod.Spec.Volumes = []corev1.Volume{{Name: "data", VolumeSource: corev1.VolumeSource{
		PersistentVolumeClaim: &corev1.PersistentVolumeClaimVolumeSource{ClaimName: claim},
	}}}
	return pod
}

type written struct {
	Error string
	At    time.Time
}

// write runs a pod that writes, and wants an error with that text, or none for "".
func (c claims) write(t testing.TB, pod *corev1.Pod, wantError string) time.Time {
	t.Helper()
	w := decode[written](t, c.users.finish(t, c.users.start(t, pod)))
	if wantError == "" && w.Error != "<nil>" || !strings.Contains(w.Error, wantError) {
		t.Fatalf("the write gave %s, want %q", w.Error, wantError)
	}
	return w.At
}

func (c claims) awaitFile(t testing.TB, path string) {
	t.Helper()
	eventually(t, path, func() error {
		_, err := c.flatdfs("", "stat", path)
		return err
	})
}

func (c claims) awaitWarning(t testing.TB, object, text string) {
	t.Helper()
	eventually(t, "a warning about "+object, func() error {
		options, all := metav1.ListOptions{FieldSelector: "type=Warning,involvedObject.name=" + object}, ""
		for _, e := range get(api.CoreV1().Events(c.users.namespace).List(t.Context(), options))(t).Items {
			all += e.Message + "\n"
		}
		return unless(strings.Contains(all, text), "there are %q", all)
	})
}

func (r *release) awaitGone(t testing.TB, pods ...corev1.Pod) {
	t.Helper()
	for _, pod := range pods {
		eventually(t, pod.Name+" to go", func() error {
			now, err := api.CoreV1().Pods(r.namespace).Get(t.Context(), pod.Name, metav1.GetOptions{})
			return unless(err != nil || now.UID != pod.UID, "it is %s", now.Status.Phase)
		})
	}
}

// processes returns those of the driver on a node that have a text among their arguments.
func processes(on int, text string) []int { return processesWith(text, "="+node(on)+"\x00") }

// processesWith sees only those of the sandbox.
func processesWith(texts ...string) (pids []int) {
	files, _ := filepath.Glob("/proc/[0-9]*/cmdline")
next:
	for _, file := range files {
		args, _ := os.ReadFile(file)
		for _, text := range texts {
			if !bytes.Contains(args, []byte(text)) {
				continue next
			}
		}
		pid, _ := strconv.Atoi(strings.Split(file, "/")[2])
		pids = append(pids, pid)
	}
	return pids
}

func signalAll(t testing.TB, sig syscall.Signal, pids []int) {
	t.Helper()
	if len(pids) == 0 {
		t.Fatal("there is no such process")
	}
	for _, pid := range pids {
		_ = syscall.Kill(pid, sig) // it may have gone with its container
	}
}

type shareReport struct {
	Files, Compared, Losses int
	Longest                 time.Duration
}

// whileShared runs a scenario while a pod on each node writes to a new claim and reads the files of the others.
// Afterwards all that they synced must be there. Only the pods of the nodes in lossy may have seen an error.
func (c claims) whileShared(t *testing.T, claim string, lossy map[int]bool, scenario func()) {
	t.Helper()
	c.claim(t, claim, "1Gi")
	pods, volume := map[int]string{}, c.volume(t, claim)
	for n := 1; n <= nodes; n++ {
		pods[n] = c.users.start(t, claimPod(claim, n, "share", "/data", node(n)))
	}
	for n := range pods {
		c.awaitFile(t, fmt.Sprint(volume, "/", node(n), "/20"))
	}
	listed := get(c.flatdfs("", "volume", "ls"))(t)
	words := strings.Join(strings.Fields(listed), " ")
	if !strings.Contains(words, c.users.namespace+"/"+claim+" node-1,node-2,node-3") {
		t.Errorf("the volumes are:\n%s", listed)
	}
	scenario()
	get(c.flatdfs("", "put", "-", volume+"/stop"))(t)
	for n, pod := range pods {
		r := decode[shareReport](t, c.users.finish(t, pod))
		if t.Logf("%s: %+v", node(n), r); r.Compared == 0 || r.Losses > 0 && !lossy[n] {
			t.Errorf("the pod on %s compared nothing, or lost a write", node(n))
		}
		pods[n] = c.users.start(t, claimPod(claim, n%nodes+1, "check", "/data", node(n), fmt.Sprint(r.Files)))
	}
	for _, pod := range pods {
		c.users.finish(t, pod)
	}
}

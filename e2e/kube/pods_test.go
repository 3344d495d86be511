//go:build kube && linux

package kube

import (
	"encoding/json"
	"fmt"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// userPod is a pod that meets the restricted level, with the credentials of a role or, for "", with none.
func userPod(program, role string, args ...string) *corev1.Pod {
	container := corev1.Container{
		Name: program, Image: image(program), Args: args,
		Env: []corev1.EnvVar{{Name: "FLATDFS_MASTER", Value: "flatdfs-master:7400"}},
		SecurityContext: &corev1.SecurityContext{
			RunAsNonRoot: new(true), AllowPrivilegeEscalation: new(false),
			Capabilities:   &corev1.Capabilities{Drop: []corev1.Capability{"ALL"}},
			SeccompProfile: &corev1.SeccompProfile{Type: corev1.SeccompProfileTypeRuntimeDefault},
		},
	}
	pod := &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{GenerateName: args[0] + "-"},
		Spec:       corev1.PodSpec{RestartPolicy: corev1.RestartPolicyNever},
	}
	if role != "" {
		container.Env = append(container.Env, corev1.EnvVar{Name: "FLATDFS_CERTS", Value: "/certs"})
		container.VolumeMounts = []corev1.VolumeMount{{Name: "certs", MountPath: "/certs"}}
		pod.Spec.Volumes = []corev1.Volume{{
			Name:         "certs",
			VolumeSource: corev1.VolumeSource{Secret: &corev1.SecretVolumeSource{SecretName: "flatdfs-" + role}},
		}}
	}
	pod.Spec.Containers = []corev1.Container{container}
	return pod
}

func (r *release) start(t testing.TB, pod *corev1.Pod) (name string) {
	t.Helper()
	return get(api.CoreV1().Pods(r.namespace).Create(t.Context(), pod, metav1.CreateOptions{}))(t).Name
}

// finish waits for a pod to succeed, and returns what it printed.
func (r *release) finish(t testing.TB, name string) []byte {
	t.Helper()
	var phase corev1.PodPhase
	eventually(t, name+" to end", func() error {
		phase = r.pod(t, name).Status.Phase
		return unless(phase == corev1.PodSucceeded || phase == corev1.PodFailed, "it is %s", phase)
	})
	logs := get(api.CoreV1().Pods(r.namespace).GetLogs(name, new(corev1.PodLogOptions)).DoRaw(t.Context()))(t)
	if phase == corev1.PodFailed {
		t.Fatalf("%s failed:\n%s", name, logs)
	}
	return logs
}

// finishJob is finish for a Job's first pod.
func (r *release) finishJob(t testing.TB, job string) []byte {
	t.Helper()
	var pods []corev1.Pod
	eventually(t, "the pod of "+job, func() error {
		ofJob := metav1.ListOptions{LabelSelector: "job-name=" + job}
		pods = get(api.CoreV1().Pods(r.namespace).List(t.Context(), ofJob))(t).Items
		return unless(len(pods) > 0, "there is none")
	})
	return r.finish(t, pods[0].Name)
}

func decode[T any](t testing.TB, data []byte) (value T) {
	t.Helper()
	must(t, json.Unmarshal(data, &value))
	return value
}

// underLoad runs a scenario while a pod writes and reads, and fails if that pod sees an error. It returns the
// pod's longest wait.
func (r *release) underLoad(t testing.TB, scenario func()) time.Duration {
	t.Helper()
	dir := fmt.Sprint("/load-", len(r.written))
	r.written[dir] = 0
	name := r.start(t, userPod("probe", "writer", "load", dir))
	eventually(t, "the load to begin", func() error {
		_, err := r.flatdfs("", "stat", dir+"/200")
		return err
	})
	scenario()
	if phase := r.pod(t, name).Status.Phase; phase == corev1.PodRunning {
		get(r.flatdfs("", "put", "-", dir+"/stop"))(t)
	}
	report := decode[struct {
		Files   int
		Longest time.Duration
	}](t, r.finish(t, name))
	t.Logf("%d files were written with no error; the longest wait was %v",
		report.Files, report.Longest.Round(time.Millisecond))
	r.written[dir] = report.Files
	return report.Longest
}

// verify compares every file that a load was told it had written.
func (r *release) verify(t testing.TB) {
	t.Helper()
	args, total := []string{"verify"}, 0
	for dir, files := range r.written {
		args, total = append(args, dir, fmt.Sprint(files)), total+files
	}
	compared := decode[int](t, r.finish(t, r.start(t, userPod("probe", "reader", args...))))
	if compared != total || total == 0 {
		t.Fatalf("%d of %d files were compared", compared, total)
	}
}

//go:build kube && linux

package kube

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/flatdfs/flatdfs/client"
)

type claimSpec = corev1.PersistentVolumeClaimSpec

func (c claims) features(t *testing.T) {
	ctx, pvcs, large := t.Context(), api.CoreV1().PersistentVolumeClaims(c.users.namespace), fmt.Sprint(20<<20)
	c.claim(t, "data", "10Mi")
	c.claim(t, "block", "1Gi", func(s *claimSpec) { s.VolumeMode = new(corev1.PersistentVolumeBlock) })
	c.claim(t, "single", "1Gi", func(s *claimSpec) { s.AccessModes[0] = corev1.ReadWriteOncePod })
	volume := c.volume(t, "data")
	holder := c.users.pod(t, c.users.start(t, claimPod("data", 1, "lock", "/data/file", "hold")))
	c.write(t, claimPod("data", 1, "write", "/data/large", large), "quota exceeded")
	grow := []byte(`{"spec":{"resources":{"requests":{"storage":"100Mi"}}}}`)
	get(pvcs.Patch(ctx, "data", types.MergePatchType, grow, metav1.PatchOptions{}))(t)
	eventually(t, "the claim to grow", func() error {
		size := get(pvcs.Get(ctx, "data", metav1.GetOptions{}))(t).Status.Capacity.Storage().String()
		return unless(size == "100Mi", "it has %s", size)
	})
	c.write(t, claimPod("data", 1, "write", "/data/large", large), "")
	eventually(t, "the kubelet's metrics", func() error {
		metrics := get(output("", "kubectl", "get", "--raw", "/api/v1/nodes/node-1/proxy/metrics"))(t)
		const want = `kubelet_volume_stats_used_bytes{namespace=%q,persistentvolumeclaim="data"} 2.097152e+07`
		return unless(strings.Contains(metrics, fmt.Sprintf(want, c.users.namespace)), "the usage is not there")
	})
	c.write(t, claimPod("single", 0, "write", "/data/file", "1"), "")
	c.awaitWarning(t, "block", "volumeMode: Filesystem")

	part := claimPod("data", 2, "write", "/data/file", "1")
	part.Spec.Containers[0].VolumeMounts[0].SubPath = "inner/most"
	c.write(t, part, "")
	c.awaitFile(t, volume+"/inner/most/file")
	reader := claimPod("data", 2, "write", "/data/file", "1")
	reader.Spec.Volumes[0].PersistentVolumeClaim.ReadOnly = true
	c.write(t, reader, "read-only file system")

	c.claim(t, "copy", "100Mi", func(s *claimSpec) {
		s.DataSource = &corev1.TypedLocalObjectReference{Kind: "PersistentVolumeClaim", Name: "data"}
	})
	copied := c.volume(t, "copy")
	retain := []byte(`{"spec":{"persistentVolumeReclaimPolicy":"Retain"}}`)
	get(api.CoreV1().PersistentVolumes().Patch(ctx, filepath.Base(copied), types.MergePatchType, retain,
		metav1.PatchOptions{}))(t)
	c.users.delete(t, holder)
	must(t, api.CoreV1().Pods(c.users.namespace).DeleteCollection(ctx, metav1.DeleteOptions{}, metav1.ListOptions{}))
	must(t, pvcs.DeleteCollection(ctx, metav1.DeleteOptions{}, metav1.ListOptions{}))
	c.await(t, "only the retained volume to be left", func(s *client.Status) bool {
		return s.VolumeCount == 2 && s.Volumes[1].Path == copied && s.Volumes[1].UsedBytes > 20<<20
	})
}

func (c claims) groupWalksNothing(t *testing.T) {
	tree := t.TempDir()
	for i := range 1000 {
		must(t, os.WriteFile(filepath.Join(tree, fmt.Sprint(i)), nil, 0o644))
	}
	get(c.flatdfs("", "put", "-r", tree, "/million/files"))(t)
	for i := range 10 {
		get(c.flatdfs("", "cp", "-r", "/million", "/copy"))(t)
		get(c.flatdfs("", "mv", "/copy", fmt.Sprint("/million/", i)))(t)
	}
	defer func() { get(c.flatdfs("", "rm", "-r", "/million"))(t) }()
	before := get(c.flatdfs("", "stat", "--json", "/million/9/files/0"))(t)

	static := &corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: c.namespace}}
	static.Spec.AccessModes = []corev1.PersistentVolumeAccessMode{corev1.ReadWriteMany}
	static.Spec.Capacity = corev1.ResourceList{corev1.ResourceStorage: resource.MustParse("1Gi")}
	static.Spec.CSI = &corev1.CSIPersistentVolumeSource{
		Driver: "flatdfs." + c.namespace + ".flatdfs", VolumeHandle: "/million",
	}
	get(api.CoreV1().PersistentVolumes().Create(t.Context(), static, metav1.CreateOptions{}))(t)
	c.claim(t, "million", "1Gi", func(s *claimSpec) { s.StorageClassName, s.VolumeName = new(""), static.Name })
	c.write(t, claimPod("million", 1, "write", "/data/new", "1"), "permission denied")
	pod, began := claimPod("million", 2, "write", "/data/new", "1"), time.Now()
	pod.Spec.SecurityContext = &corev1.PodSecurityContext{FSGroup: new(int64(2000))}
	t.Logf("a pod with fsGroup wrote after %v", c.write(t, pod, "").Sub(began).Round(time.Millisecond))
	if after := get(c.flatdfs("", "stat", "--json", "/million/9/files/0"))(t); after != before {
		t.Errorf("a file has changed from %s to %s", before, after)
	}
}

func TestAnUpgradeFromTheLastReleaseBringsClaimsOnlyIfAsked(t *testing.T) {
	c, old := newClaims(t), t.TempDir()
	commit := strings.TrimSpace(string(get(os.ReadFile(root + "/promised/release.txt"))(t)))
	get(output(get(output("", "git", "-C", root, "archive", commit))(t), "tar", "--extract", "-C", old))(t)
	get(output("", "docker", "build", "-t", *registry+"/flatdfs:released", old))(t)
	get(output("", "docker", "push", *registry+"/flatdfs:released"))(t)
	c.helm(t, append([]string{"install", "flatdfs", old + "/charts/flatdfs", "--wait", "--set", "image.tag=released"},
		c.values...)...)
	upgrade := func(set string) { c.helm(t, "upgrade", "flatdfs", chart, "--wait", "--reuse-values", "--set", set) }
	c.underLoad(t, func() { upgrade("image.tag=0.1.0") })
	if pods := c.pods(t, "csi-node,csi-mounts,csi-controller"); len(pods) > 0 {
		t.Errorf("the upgrade has brought %s", pods[0].Name)
	}
	upgrade("csi.enabled=true")
	c.claim(t, "data", "1Gi")
	c.write(t, claimPod("data", 0, "write", "/data/file", "1"), "")
	c.verify(t)
}

// BenchmarkClaim times a new claim's first write, and unpacks Go's source in a pod and in a plain mount, in turn.
func BenchmarkClaim(b *testing.B) {
	c, dir := installClaims(b), b.TempDir()
	c.users = c.release // its pods may read the node's files
	goroot := strings.TrimSpace(get(output("", "go", "env", "GOROOT"))(b))
	archive, probe := filepath.Join(sandbox, "source.tar"), filepath.Join(dir, "probe")
	get(output("", "tar", "--create", "--dereference", "--file", archive, "-C", goroot, "src"))(b)
	get(output("", "env", "CGO_ENABLED=0", "go", "build", "-o", probe, "./probe"))(b)
	writer := get(api.CoreV1().Secrets(c.namespace).Get(b.Context(), "flatdfs-writer", metav1.GetOptions{}))(b)
	for name, text := range writer.Data {
		must(b, os.WriteFile(filepath.Join(dir, name), text, 0o600))
	}
	folder := b.TempDir()
	plain := exec.Command("flatdfs", "mount", folder, "--certs", dir, "--cache", "128MiB",
		"--master", c.leader(b).Status.PodIP+":7400")
	must(b, plain.Start())
	defer func() { _, _ = plain.Process.Signal(syscall.SIGTERM), plain.Wait() }()

	seconds := map[string][]float64{}
	add := func(unit string, d time.Duration) { seconds[unit] = append(seconds[unit], d.Seconds()) }
	for run := 0; b.Loop(); run++ {
		claim, began := fmt.Sprint("run-", run), time.Now()
		c.claim(b, claim, "1Gi")
		add("s/first-write", c.write(b, claimPod(claim, 0, "write", "/data/file", "1"), "").Sub(began))
		pod := claimPod(claim, 0, "unpack", "/data", "/source.tar")
		pod.Spec.Volumes = append(pod.Spec.Volumes, corev1.Volume{
			Name: "source", VolumeSource: corev1.VolumeSource{HostPath: &corev1.HostPathVolumeSource{Path: archive}},
		})
		mounts := &pod.Spec.Containers[0].VolumeMounts
		*mounts = append(*mounts, corev1.VolumeMount{Name: "source", MountPath: "/source.tar"})
		add("s/unpack-pod", decode[time.Duration](b, c.finish(b, c.start(b, pod))))
		must(b, os.Mkdir(filepath.Join(folder, claim), 0o755))
		took := get(output("", probe, "files", "unpack", filepath.Join(folder, claim), archive))(b)
		add("s/unpack-plain", decode[time.Duration](b, []byte(took)))
	}
	for unit, all := range seconds {
		b.Log(unit, all)
		b.ReportMetric(slices.Sorted(slices.Values(all))[len(all)/2], unit)
	}
	get(output("", "kubectl", "delete", "pod,pvc", "--namespace", c.namespace,
		"--selector", "!app.kubernetes.io/name"))(b)
}

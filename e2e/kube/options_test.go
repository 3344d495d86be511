//go:build kube && linux

package kube

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/flatdfs/flatdfs/client"
)

const oneNode = chart + "/values-one-node.yaml"

func (r *release) claim(t *testing.T, name string) {
	claim := &corev1.PersistentVolumeClaim{ObjectMeta: metav1.ObjectMeta{Name: name}}
	claim.Spec = corev1.PersistentVolumeClaimSpec{
		AccessModes: []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce},
		Resources: corev1.VolumeResourceRequirements{
			Requests: corev1.ResourceList{corev1.ResourceStorage: resource.MustParse("1Gi")},
		},
	}
	if *storageClass != "" {
		claim.Spec.StorageClassName = storageClass
	}
	get(api.CoreV1().PersistentVolumeClaims(r.namespace).Create(t.Context(), claim, metav1.CreateOptions{}))(t)
}

func (r *release) runCronJob(t *testing.T, task string) {
	cronJob := get(api.BatchV1().CronJobs(r.namespace).Get(t.Context(), "flatdfs-"+task, metav1.GetOptions{}))(t)
	template := cronJob.Spec.JobTemplate
	job := &batchv1.Job{ObjectMeta: metav1.ObjectMeta{Name: task}, Spec: template.Spec}
	get(api.BatchV1().Jobs(r.namespace).Create(t.Context(), job, metav1.CreateOptions{}))(t)
	r.finishJob(t, task)
}

func TestOneNodeWithoutBlockModeIsRestricted(t *testing.T) {
	r := newRelease(t, "restricted", "--values", oneNode)
	if sandbox != "" {
		r.values = append(r.values, "--set",
			"storageClass="+filesOnlyClass+",master.nodeSelector.kubernetes\\.io/hostname=node-1,"+
				"etcd.nodeSelector.kubernetes\\.io/hostname=node-1,"+
				"chunkserver.nodeSelector.kubernetes\\.io/hostname=node-1")
	}
	r.install(t)
	r.helm(t, "test", "flatdfs")
	before := r.awaitHealth(t, 1)
	r.underLoad(t, func() {})
	r.upgrade(t, "chunkserver.disks.size=5Gi")
	r.await(t, "the file to grow", func(s *client.Status) bool { return s.CapacityBytes > before.CapacityBytes })
	r.verify(t)
}

func TestSeveralDevicesOfTheDiskGroupAreRestricted(t *testing.T) {
	needSandbox(t) // elsewhere, the owner of devices is not known
	r := newRelease(t, "restricted", "--set", "chunkserver.disks.shareAsRoot=false,chunkserver.disks.count=2,"+
		"chunkserver.disks.storageClass="+diskGroupClass)
	r.install(t)
	r.awaitHealth(t, 6)
	r.underLoad(t, func() {})
	r.verify(t)
}

// This is also how Argo CD installs a chart: nothing can be looked up.
func TestATemplateAppliedTwiceKeepsCredentialsAndClaims(t *testing.T) {
	needSandbox(t) // for kubectl
	r := newRelease(t, "baseline", "--set", "readZones=false")
	apply := func(set string) {
		args := append([]string{"template", "flatdfs", chart, "--skip-tests"}, append(r.values, "--set", set)...)
		manifest := r.helm(t, args...)
		get(output(manifest, "kubectl", "apply", "--filename", "-"))(t)
	}
	apply("podAnnotations.rolled=never")
	r.awaitPods(t, servers)
	credentials, old := r.credentials(t), r.pods(t, "")
	r.underLoad(t, func() {
		// The pull policy changes the Job that makes the credentials, too.
		apply("image.pullPolicy=Never,chunkserver.disks.firstSize=4Gi,chunkserver.disks.size=5Gi")
		r.awaitPods(t, servers, old...)
	})
	r.await(t, "the disks to grow", func(s *client.Status) bool { return s.CapacityBytes > 3*(4<<30) })
	if r.verify(t); r.credentials(t) != credentials {
		t.Error("the credentials have changed")
	}
}

func TestExistingSecretsAndAnExternalEtcd(t *testing.T) {
	r := newRelease(t, "restricted", "--values", oneNode, "--set",
		"tls.source=existing,tls.secrets.node=my-servers,"+
			"etcd.external.endpoints={https://flatdfs:2379},etcd.external.secretName=flatdfs-etcd")
	ours, etcds := t.TempDir(), t.TempDir()
	for _, dir := range []string{ours, etcds} {
		get(output("", "flatdfs", "certs", "--dir", dir))(t)
	}
	secrets := api.CoreV1().Secrets(r.namespace)
	secretOf := func(name, dir string) *corev1.Secret {
		secret := &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Name: name}, Data: map[string][]byte{}}
		for _, file := range []string{"ca.crt", "tls.crt", "tls.key"} {
			secret.Data[file] = get(os.ReadFile(filepath.Join(dir, file)))(t)
		}
		return secret
	}
	for name, dir := range map[string]string{
		"my-servers": ours + "/node", "flatdfs-admin": ours + "/admin", "flatdfs-writer": ours + "/writer",
		"flatdfs-reader": ours + "/reader", "flatdfs-etcd": etcds + "/node",
	} {
		get(secrets.Create(t.Context(), secretOf(name, dir), metav1.CreateOptions{}))(t)
	}

	// This etcd has another authority, and its Service has the name in its certificate.
	etcd := userPod("flatdfs", "etcd", "etcd", "--dir=/data", "--listen=:2379", "--advertise=flatdfs:2379")
	etcd.Labels = map[string]string{"app": "etcd"}
	etcd.Spec.Volumes = append(etcd.Spec.Volumes, corev1.Volume{Name: "data"})
	etcd.Spec.Containers[0].VolumeMounts = append(etcd.Spec.Containers[0].VolumeMounts,
		corev1.VolumeMount{Name: "data", MountPath: "/data"})
	r.start(t, etcd)
	get(api.CoreV1().Services(r.namespace).Create(t.Context(), &corev1.Service{
		ObjectMeta: metav1.ObjectMeta{Name: "flatdfs"},
		Spec:       corev1.ServiceSpec{Selector: etcd.Labels, Ports: []corev1.ServicePort{{Port: 2379}}},
	}, metav1.CreateOptions{}))(t)
	r.install(t)

	// The servers pick up a changed Secret, and warn of a certificate that expires soon.
	old := r.pods(t, "")
	r.underLoad(t, func() {
		get(output("", "flatdfs", "certs", "--dir", ours, "--renew", "--valid-for", "15m"))(t)
		get(secrets.Update(t.Context(), secretOf("my-servers", ours+"/node"), metav1.UpdateOptions{}))(t)
		r.await(t, "a warning", func(s *client.Status) bool { return s.CredentialsExpireSoon })
	})
	r.awaitEvent(t, "CredentialsExpiring", "")
	if !strings.Contains(get(r.flatdfs("", "status"))(t), "Renew them") {
		t.Error("status does not warn")
	}
	for _, pod := range old {
		if restarts := r.pod(t, pod.Name).Status.ContainerStatuses[0].RestartCount; restarts > 0 {
			t.Errorf("%s was restarted", pod.Name)
		}
	}
	r.verify(t)
}

//go:build kube && linux

package kube

import (
	"bytes"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

func TestAPodUsesS3OverTLS(t *testing.T) {
	r := newRelease(t, "restricted", "--set", "chunkserver.disks.mode=file,s3.enabled=true")
	r.install(t)
	secretKey := func() []byte {
		secret := get(api.CoreV1().Secrets(r.namespace).Get(t.Context(), "flatdfs-s3-key", metav1.GetOptions{}))(t)
		return secret.Data["AWS_SECRET_ACCESS_KEY"]
	}
	before := secretKey()
	if r.upgrade(t, "s3.replicas=3"); len(before) == 0 || !bytes.Equal(before, secretKey()) {
		t.Fatal("the key is absent, or has not survived an upgrade")
	}

	pod := userPod("probe", "s3", "s3", "https://flatdfs-s3", "text from a pod")
	pod.Spec.Volumes[0].Secret.Items = []corev1.KeyToPath{{Key: "ca.crt", Path: "ca.crt"}}
	user := &pod.Spec.Containers[0]
	user.Env = []corev1.EnvVar{{Name: "SSL_CERT_FILE", Value: "/certs/ca.crt"}}
	user.EnvFrom = []corev1.EnvFromSource{{SecretRef: &corev1.SecretEnvSource{
		LocalObjectReference: corev1.LocalObjectReference{Name: "flatdfs-s3-key"},
	}}}
	read := decode[string](t, r.finish(t, r.start(t, pod)))
	if stored := get(r.flatdfs("", "cat", "/buckets/bucket/dir/key"))(t); read != "text from a pod" || stored != read {
		t.Errorf("the pod has read %q, and the file has %q", read, stored)
	}
}

//go:build kube && linux

package kube

import (
	"regexp"
	"slices"
	"testing"

	batchv1 "k8s.io/api/batch/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/flatdfs/flatdfs/client"
)

func TestRandomVolumesAWipeAndABackupThatIsNeverScheduled(t *testing.T) {
	needSandbox(t) // for what its volumes hold
	r := newRelease(t, "baseline", "--set", "chunkserver.disks.size=256Mi,chunkserver.disks.storageClass="+randomClass,
		"--set", "backup.enabled=true,backup.existingClaim=missing,backup.deadlineSeconds=5,backup.schedule=* * * * *")
	r.helm(t, append([]string{"install", "flatdfs", r.chart}, r.values...)...)
	r.await(t, "two disks", func(s *client.Status) bool { return len(s.Disks) == 2 && s.Writable })
	get(r.flatdfs("before", "put", "-", "/before"))(t)

	const refused = "flatdfs-chunkserver-1"
	var order string
	eventually(t, "the refusal", func() error {
		log, err := output("", "kubectl", "logs", "--namespace", r.namespace, refused)
		order = regexp.MustCompile(refused + `:\S+`).FindString(log)
		return unless(order != "", "%s %v", log, err)
	})
	pods := r.pods(t, "chunkserver")
	// With --wait, Helm would give up at once, since a pod keeps crashing.
	r.helm(t, "upgrade", "flatdfs", r.chart, "--reuse-values", "--set", "chunkserver.disks.wipe="+order)
	wiped := r.awaitHealth(t, 3)
	for _, pod := range pods {
		now := r.pod(t, pod.Name)
		if now.UID != pod.UID || pod.Name != refused && now.Status.ContainerStatuses[0].RestartCount > 0 {
			t.Errorf("%s was replaced or restarted", pod.Name)
		}
	}

	// The value is still set. Another wipe would give the disk another ID.
	old := r.pod(t, refused)
	r.delete(t, old)
	r.awaitPods(t, servers, old)
	for _, d := range r.awaitHealth(t, 3).Disks {
		if !slices.ContainsFunc(wiped.Disks, func(was client.DiskStatus) bool { return was.ID == d.ID }) {
			t.Errorf("disk %v is new", d.ID)
		}
	}
	if got := get(r.flatdfs("", "cat", "/before"))(t); got != "before" {
		t.Errorf("the file holds %q", got)
	}

	// The CronJob keeps only its last failed Job, so seeing a second one shows that it keeps scheduling.
	stopped := map[string]bool{}
	eventually(t, "two backups to be stopped", func() error {
		for _, job := range get(api.BatchV1().Jobs(r.namespace).List(t.Context(), metav1.ListOptions{}))(t).Items {
			for _, c := range job.Status.Conditions {
				if c.Type == batchv1.JobFailed && c.Reason == batchv1.JobReasonDeadlineExceeded {
					stopped[job.Name] = true
				}
			}
		}
		return unless(len(stopped) >= 2, "so far %v", stopped)
	})
}

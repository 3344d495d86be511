//go:build kube && linux

package kube

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/flatdfs/flatdfs/client"
)

// follow runs the commands under a heading of a page word for word, from the root of the repository.
func follow(t *testing.T, page, heading string, env ...string) string {
	t.Helper()
	_, section, _ := strings.Cut(string(get(os.ReadFile(filepath.Join(root, page)))(t)), "\n"+heading+"\n")
	commands := regexp.MustCompile("(?s)```sh\n(.*?)```").FindStringSubmatch(section)
	if commands == nil {
		t.Fatalf("%s has no commands under %q", page, heading)
	}
	args := append(append([]string{"--chdir", root}, env...), "bash", "-e", "-o", "pipefail", "-c", commands[1])
	return get(output("", "env", args...))(t)
}

func TestTheREADME(t *testing.T) {
	needSandbox(t) // it has a fixed namespace, and builds images
	r := &release{namespace: "flatdfs"}
	t.Cleanup(func() { r.remove(t) })
	const registry = "REGISTRY=registry.test/me"
	out := follow(t, "README.md", "## On Kubernetes", registry)
	if t.Log(out); !strings.Contains(out, "/data/greeting says: hello from another pod") {
		t.Error("the reader did not print the file")
	}
	out = follow(t, "docs/kubernetes.md", "## From a pod", registry)
	if !strings.Contains(out, "/hello.txt says: hello") {
		t.Errorf("the pod with the SDK printed %q", out)
	}
	get(output("", "kubectl", "delete", "--filename", root+"/examples/claim/shared.yaml"))(t)
	r.await(t, "the volume to go", func(s *client.Status) bool { return s.VolumeCount == 1 })
}

func TestAllOfEtcdIsLostAndABackupRestored(t *testing.T) {
	r := newRelease(t, "baseline",
		"--set", "backup.enabled=true,backup.existingClaim=backups,backup.schedule=0 0 1 1 *")
	r.claim(t, "backups")
	r.install(t)
	r.underLoad(t, func() {})
	r.runCronJob(t, "backup")
	before := r.awaitHealth(t, 3)

	r.upgrade(t, "master.replicas=0")
	r.awaitPods(t, servers-2)
	members := r.pods(t, "etcd")
	r.loseVolumes(t, members...)
	r.awaitPods(t, servers-2, members...)
	r.runCronJob(t, "restore")
	r.upgrade(t, "master.replicas=2")

	r.await(t, "the same file system", func(s *client.Status) bool {
		return s.Cluster == before.Cluster && s.Files == before.Files
	})
	r.awaitHealth(t, 3)
	r.verify(t)
}

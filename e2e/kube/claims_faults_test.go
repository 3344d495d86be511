//go:build kube && linux

package kube

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"syscall"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

func TestClaims(t *testing.T) {
	c := installClaims(t)
	for _, scenario := range []struct {
		name string
		run  func(*testing.T)
	}{
		{"features", c.features},
		{"fsGroup walks nothing", c.groupWalksNothing},
		{"an upgrade, a killed mount and a killed leader", c.upgradeAndKills},
		{"the driver's pods are deleted", c.driverIsDeleted},
		{"a dead mount", c.deadMount},
		{"the cluster is unreachable", c.unreachable},
		{"fifty pods", c.fiftyPods},
		{"a drain and an uninstall", c.drainAndUninstall},
		{"a node vanishes", c.nodeVanishes},
	} {
		t.Run(scenario.name, scenario.run)
	}
}

func (c claims) upgradeAndKills(t *testing.T) {
	c.whileShared(t, "upgraded", map[int]bool{2: true}, func() {
		old := c.pods(t, "csi-node,csi-mounts")
		c.upgrade(t, "csi.cache=96Mi,csi.maxClaims=20")
		c.awaitGone(t, old...)
		signalAll(t, syscall.SIGKILL, processes(2, "--held-on"))
		signalAll(t, syscall.SIGKILL, processesWith("--advertise=["+c.leader(t).Status.PodIP+"]:7400"))
		c.awaitHealth(t, 3)
	})
}

func (c claims) driverIsDeleted(t *testing.T) {
	c.whileShared(t, "restarted", map[int]bool{1: true}, func() {
		old := c.pods(t, "csi-node,csi-mounts,csi-controller")
		c.delete(t, old...)
		c.awaitGone(t, old...)
		eventually(t, "the new driver", func() error { return unless(len(processes(1, "--part=node")) == 1, "none") })
		time.Sleep(3 * time.Second)
		// The OOM killer takes a whole container.
		signalAll(t, syscall.SIGKILL, append(processes(1, "--part=mounts"), processes(1, "--held-on")...))
	})
}

func (c claims) deadMount(t *testing.T) {
	c.claim(t, "dead", "1Gi")
	pod := c.users.start(t, claimPod("dead", 3, "lock", "/data/file", "hold"))
	c.awaitFile(t, c.volume(t, "dead")+"/file.locked")
	holders := append(processes(3, "\x00csi\x00"), processes(3, "--held-on")...)
	signalAll(t, syscall.SIGSTOP, holders)
	signalAll(t, syscall.SIGKILL, holders)
	c.awaitWarning(t, pod, "Delete this pod")
	c.write(t, claimPod("dead", 3, "write", "/data/beside", "1"), "")
	gone := c.users.pod(t, pod)
	c.users.delete(t, gone)
	c.users.awaitGone(t, gone)
	get(c.flatdfs("", "stat", c.volume(t, "dead")+"/file"))(t)
}

func (c claims) unreachable(t *testing.T) {
	c.claim(t, "unreachable", "1Gi")
	volume, masters := c.volume(t, "unreachable"), c.pods(t, "master")
	c.upgrade(t, "master.replicas=0")
	c.awaitGone(t, masters...)
	pod := c.users.start(t, claimPod("unreachable", 1, "write", "/data/file", "1"))
	c.awaitWarning(t, pod, "code = Unavailable")
	if phase := c.users.pod(t, pod).Status.Phase; phase != corev1.PodPending {
		t.Errorf("the pod is %s", phase)
	}
	c.upgrade(t, "master.replicas=2")
	c.users.finish(t, pod)
	c.awaitFile(t, volume+"/file")
}

var peakMemory = regexp.MustCompile(`VmHWM:\s*(\d+) kB`)

func (c claims) fiftyPods(t *testing.T) {
	const count, each, mostMiB = 10, 5, 128 + 64
	var pods []corev1.Pod
	for i := range count {
		claim := fmt.Sprint("many-", i)
		c.claim(t, claim, "4Gi")
		for j := range each {
			name := c.users.start(t, claimPod(claim, 1, "lock", fmt.Sprint("/data/", j), "hold"))
			pods = append(pods, c.users.pod(t, name))
		}
	}
	for i := range count * each {
		c.awaitFile(t, fmt.Sprint(c.volume(t, fmt.Sprint("many-", i/each)), "/", i%each, ".locked"))
	}
	quiet := c.users.start(t, claimPod("many-1", 1, "share", "/data/quiet", "a"))
	c.awaitFile(t, c.volume(t, "many-1")+"/quiet/a/1")
	c.write(t, claimPod("many-0", 1, "write", "/data/large", fmt.Sprint(1<<30)), "")
	get(c.flatdfs("", "put", "-", c.volume(t, "many-1")+"/quiet/stop"))(t)
	t.Logf("beside a claim that wrote 1 GiB: %s", c.users.finish(t, quiet))

	var peaks []int
	for _, pid := range processes(1, "--held-on") {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
		if match := peakMemory.FindSubmatch(status); match != nil {
			peak := get(strconv.Atoi(string(match[1])))(t) >> 10
			if peaks = append(peaks, peak); peak > mostMiB {
				t.Errorf("a mount took %d MiB", peak)
			}
		}
	}
	if t.Logf("the mounts took at most %v MiB", peaks); len(peaks) != count {
		t.Errorf("there are %d mounts", len(peaks))
	}
	c.users.delete(t, pods...)
	c.users.awaitGone(t, pods...)
}

func (c claims) drainAndUninstall(t *testing.T) {
	c.claim(t, "drained", "1Gi")
	c.users.start(t, claimPod("drained", 2, "lock", "/data/file", "hold"))
	c.awaitFile(t, c.volume(t, "drained")+"/file.locked")
	get(output("", "kubectl", "drain", node(2), "--ignore-daemonsets", "--force", "--delete-emptydir-data"))(t)
	must(t, cordon(t.Context(), node(2), false))
	c.awaitPods(t, servers)
	c.awaitHealth(t, 3)

	// This is the wrong order, and programs wait until the release is back.
	c.whileShared(t, "uninstalled", nil, func() {
		old := c.pods(t, "")
		c.helm(t, "uninstall", "flatdfs")
		c.awaitGone(t, old...)
		c.install(t)
		c.awaitHealth(t, 3)
	})
}

func (c claims) nodeVanishes(t *testing.T) {
	c.claim(t, "vanished", "1Gi")
	on := 1 + (int(c.leader(t).Spec.NodeName[len("node-")]-'0'))%nodes
	holder := c.users.start(t, claimPod("vanished", on, "lock", "/data/file", "hold"))
	c.awaitFile(t, c.volume(t, "vanished")+"/file.locked")
	link := func(state string) { get(output("", "ip", "link", "set", node(on), state))(t) }
	link("down")
	defer link("up")
	began := time.Now()
	now := metav1.DeleteOptions{GracePeriodSeconds: new(int64)}
	must(t, api.CoreV1().Pods(c.users.namespace).Delete(t.Context(), holder, now))
	c.users.finish(t, c.users.start(t, claimPod("vanished", on%nodes+1, "lock", "/data/file")))
	t.Logf("a pod on another node had the lock after %v", time.Since(began).Round(time.Second))
}

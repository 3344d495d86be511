package csi

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/flatdfs/flatdfs/internal/kube"
	"github.com/flatdfs/flatdfs/internal/mount"
	"github.com/flatdfs/flatdfs/internal/retry"
)

const watchInterval = 5 * time.Second

// podList is a folder with a file for each published volume, so that a later driver knows whom to warn.
type podList string

type publication struct {
	Volume, Target, Staging string
	Pod                     corev1.ObjectReference
}

func (l podList) file(target string) string {
	return filepath.Join(string(l), fmt.Sprintf("%.16x", sha256.Sum256([]byte(target))))
}

func (l podList) add(r *spec.NodePublishVolumeRequest) error {
	about := func(field string) string { return r.VolumeContext[parameterPrefix+"pod."+field] }
	text, err := json.Marshal(publication{r.VolumeId, r.TargetPath, r.StagingTargetPath, corev1.ObjectReference{
		APIVersion: "v1", Kind: "Pod", Namespace: about("namespace"), Name: about("name"), UID: types.UID(about("uid")),
	}})
	if err == nil {
		err = os.MkdirAll(string(l), 0o700)
	}
	if err != nil {
		return err
	}
	return os.WriteFile(l.file(r.TargetPath), text, 0o600)
}

func (l podList) remove(target string) { _ = os.Remove(l.file(target)) }

func (l podList) all() (all []publication) {
	entries, _ := os.ReadDir(string(l))
	for _, e := range entries {
		var p publication
		if text, err := os.ReadFile(filepath.Join(string(l), e.Name())); err == nil && json.Unmarshal(text, &p) == nil {
			all = append(all, p)
		}
	}
	return all
}

// watchPods warns each pod once whose mount has died.
func (n *node) watchPods(ctx context.Context) {
	for retry.Sleep(ctx, watchInterval) == nil {
		mounts, err := readMounts()
		if err != nil {
			continue
		}
		for _, p := range n.pods.all() {
			bound := mounts.at(p.Target)
			if bound == nil || sameMount(bound, mounts.at(p.Staging)) && n.holder.anyOf(p.Volume, isLive) {
				continue
			}
			if n.abortIfAbandoned(ctx, p); isDead(n.ask(ctx, p.Volume, p.Target)) && n.warn(ctx, p) {
				n.pods.remove(p.Target)
			}
		}
	}
}

func isLive(h *mount.Held) bool { return !h.HasEnded() }

// abortIfAbandoned frees the programs of a mount that nobody will serve, if its killed process is stuck and so
// still has it open. The pod's own folder stays mounted, or a restarted container would find the node's disk there.
func (n *node) abortIfAbandoned(ctx context.Context, p publication) {
	if end, err := n.volumes.take(ctx, p.Volume); err == nil {
		defer end()
		if n.holder.anyOf(p.Volume, (*mount.Held).IsServed) && !n.holder.anyOf(p.Volume, isLive) {
			_ = unmount(p.Staging, unix.MNT_FORCE)
		}
	}
}

func (n *node) warn(ctx context.Context, p publication) (done bool) {
	n.cfg.Log.Error("a pod's mount has died; delete the pod, so that a new one mounts the volume again",
		"volume", p.Volume, "namespace", p.Pod.Namespace, "pod", p.Pod.Name)
	api, err := kube.Connect("", p.Pod.Namespace)
	if err != nil || p.Pod.Name == "" { // not under Kubernetes
		return true
	}
	event := &corev1.Event{
		ObjectMeta: metav1.ObjectMeta{GenerateName: p.Pod.Name + "."}, InvolvedObject: p.Pod,
		Type: corev1.EventTypeWarning, Reason: "MountLost", Count: 1,
		Message: fmt.Sprintf("The mount of the FlatDFS volume %q has died. What was synced is safe. "+
			"Delete this pod, so that a new one mounts the volume again; restarting a container does not.", p.Volume),
		Source:         corev1.EventSource{Component: "flatdfs-csi", Host: n.cfg.Node},
		FirstTimestamp: metav1.Now(), LastTimestamp: metav1.Now(),
	}
	if err = api.Do(http.MethodPost, "events").Body(event).Timeout(watchInterval).Do(ctx).Error(); err != nil {
		n.cfg.Log.Warn("cannot make an Event; retrying", "error", err)
	}
	return err == nil
}

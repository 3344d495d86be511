//go:build kube && linux

package kube

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"log"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// The sandbox's StorageClasses. Devices of the default one are root:root 0600.
const (
	defaultClass   = "local"
	diskGroupClass = "disk-group" // root:disk 0660
	filesOnlyClass = "files-only" // has no block mode
	randomClass    = "random"     // devices read as random bytes, and those of chunkserver 1 also have a signature
)

const diskGroup = 6

// startProvisioner gives each claim a volume on the node that the scheduler chose for it: a loop device, or a folder.
func startProvisioner(dir string) error {
	ctx := context.Background()
	classes := []string{defaultClass, diskGroupClass, filesOnlyClass, randomClass}
	for _, name := range classes {
		class := &storagev1.StorageClass{
			ObjectMeta: metav1.ObjectMeta{Name: name}, Provisioner: "flatdfs.test/local",
			VolumeBindingMode: new(storagev1.VolumeBindingWaitForFirstConsumer), AllowVolumeExpansion: new(true),
		}
		if name == defaultClass {
			class.Annotations = map[string]string{"storageclass.kubernetes.io/is-default-class": "true"}
		}
		if _, err := api.StorageV1().StorageClasses().Create(ctx, class, metav1.CreateOptions{}); err != nil {
			return err
		}
	}
	go func() {
		for range time.Tick(time.Second) {
			claims, err := api.CoreV1().PersistentVolumeClaims("").List(ctx, metav1.ListOptions{})
			if err != nil { // a scenario has stopped the API server
				continue
			}
			for _, claim := range claims.Items {
				if class := claim.Spec.StorageClassName; class == nil || !slices.Contains(classes, *class) {
					continue
				}
				if err := provide(ctx, filepath.Join(dir, "volumes", string(claim.UID)), claim); err != nil {
					log.Printf("claim %s: %v", claim.Name, err)
				}
			}
		}
	}()
	return nil
}

func provide(ctx context.Context, dir string, claim corev1.PersistentVolumeClaim) (err error) {
	node := claim.Annotations["volume.kubernetes.io/selected-node"]
	size := claim.Spec.Resources.Requests.Storage().Value()
	isBlock := *claim.Spec.VolumeMode == corev1.PersistentVolumeBlock
	if _, err := os.Stat(dir); err == nil {
		return enlarge(dir, size)
	}
	if node == "" || isBlock && *claim.Spec.StorageClassName == filesOnlyClass {
		return nil
	}
	path := dir
	if err = os.MkdirAll(dir, 0o755); err == nil && isBlock {
		path, err = makeDevice(dir, size, *claim.Spec.StorageClassName == diskGroupClass)
	}
	if err == nil && *claim.Spec.StorageClassName == randomClass {
		err = fillRandomly(path, size, strings.HasSuffix(claim.Name, "-chunkserver-1"))
	}
	if err != nil {
		return err
	}
	_, err = api.CoreV1().PersistentVolumes().Create(ctx, &corev1.PersistentVolume{
		ObjectMeta: metav1.ObjectMeta{Name: string(claim.UID)},
		Spec: corev1.PersistentVolumeSpec{
			Capacity:         claim.Spec.Resources.Requests,
			AccessModes:      claim.Spec.AccessModes,
			VolumeMode:       claim.Spec.VolumeMode,
			StorageClassName: *claim.Spec.StorageClassName,
			ClaimRef: &corev1.ObjectReference{
				Namespace: claim.Namespace, Name: claim.Name, UID: claim.UID,
			},
			PersistentVolumeSource: corev1.PersistentVolumeSource{Local: &corev1.LocalVolumeSource{Path: path}},
			NodeAffinity: &corev1.VolumeNodeAffinity{Required: &corev1.NodeSelector{
				NodeSelectorTerms: []corev1.NodeSelectorTerm{{
					MatchExpressions: []corev1.NodeSelectorRequirement{
						{Key: corev1.LabelHostname, Operator: corev1.NodeSelectorOpIn, Values: []string{node}},
					},
				}},
			}},
		},
	}, metav1.CreateOptions{})
	return err
}

// makeDevice creates a loop device with a device node of its own, so that its owner and mode do not depend on
// this machine.
func makeDevice(dir string, size int64, forGroup bool) (path string, err error) {
	backing, path := filepath.Join(dir, "backing"), filepath.Join(dir, "device")
	if err := cmp.Or(os.WriteFile(backing, nil, 0o600), os.Truncate(backing, size)); err != nil {
		return "", err
	}
	loop, err := output("", "losetup", "--find", "--show", "--direct-io=on", backing)
	if err != nil {
		return "", err
	}
	var stat unix.Stat_t
	if err = unix.Stat(strings.TrimSpace(loop), &stat); err == nil {
		err = unix.Mknod(path, unix.S_IFBLK|0o600, int(stat.Rdev))
	}
	if forGroup {
		err = cmp.Or(err, os.Chown(path, 0, diskGroup), os.Chmod(path, 0o660))
	}
	return path, err
}

func fillRandomly(path string, size int64, signed bool) error {
	device, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	if _, err = io.CopyN(device, rand.Reader, size); err == nil && signed {
		_, err = device.WriteAt([]byte("XFSB"), 0)
	}
	return cmp.Or(err, device.Sync(), device.Close())
}

// enlarge does what a storage driver would for a claim that asks for more.
func enlarge(dir string, size int64) error {
	backing := filepath.Join(dir, "backing")
	if info, err := os.Stat(backing); err != nil || info.Size() >= size {
		return nil
	}
	if err := os.Truncate(backing, size); err != nil {
		return err
	}
	_, err := output("", "losetup", "--set-capacity", filepath.Join(dir, "device"))
	return err
}

// detachLoops detaches the volumes' loop devices, and those that a kubelet put on top of them. It recognises
// both by their backing files.
func detachLoops(dir string) (err error) {
	type fileID struct{ device, inode uint64 }
	ours := map[fileID]bool{}
	files, _ := filepath.Glob(filepath.Join(dir, "volumes/*/*"))
	for _, file := range files {
		if stat := new(unix.Stat_t); unix.Stat(file, stat) == nil {
			ours[fileID{stat.Dev, stat.Ino}] = true
		}
	}
	loops, _ := filepath.Glob("/dev/loop[0-9]*")
	for _, path := range loops {
		loop, openErr := os.Open(path)
		if openErr != nil {
			continue
		}
		// A device that is still in use is detached when its last user closes it.
		status, statusErr := unix.IoctlLoopGetStatus64(int(loop.Fd()))
		if statusErr == nil && ours[fileID{status.Device, status.Inode}] {
			err = errors.Join(err, unix.IoctlSetInt(int(loop.Fd()), unix.LOOP_CLR_FD, 0))
		}
		_ = loop.Close()
	}
	return err
}

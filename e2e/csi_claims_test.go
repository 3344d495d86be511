//go:build linux && fuse

package e2e

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
)

func TestCSISanity(t *testing.T) {
	skipIfShort(t)
	c := csiCluster(t, shape{secure: true})
	c.csiPart("all", "driver", "admin").start()
	out := output(t, exec.Command("go", "tool", "-C", "../tools/sanity", "csi-sanity",
		"--ginkgo.no-color", "--ginkgo.timeout=3m", "--csi.endpoint", c.csiSocket("all"),
		"--csi.mountdir", c.path("target"), "--csi.stagingdir", c.path("staging")))
	t.Log(out[strings.LastIndex(out, "\nRan "):])
	if left := c.mountedFolders(); len(left) > 0 {
		t.Errorf("these are still mounted: %v", left)
	}
}

func TestCSIClaimsAreVolumes(t *testing.T) {
	k := csiCluster(t, shape{}).kubelet()
	ctx := t.Context()
	made, err := k.CreateVolume(ctx, createRequest("data", 1<<20))
	must(t, err)
	id := made.Volume.VolumeId
	pod, large := k.publish(id, "pod"), strings.Repeat("x", 3<<20)
	wantErrno(t, os.WriteFile(pod.path("large"), []byte(large), 0o644), syscall.EDQUOT)
	_, err = k.ControllerExpandVolume(ctx,
		&csi.ControllerExpandVolumeRequest{VolumeId: id, CapacityRange: &csi.CapacityRange{RequiredBytes: 8 << 20}})
	must(t, err)
	pod.write("large", large)
	stats, err := k.NodeGetVolumeStats(ctx, &csi.NodeGetVolumeStatsRequest{VolumeId: id, VolumePath: pod.folder})
	if must(t, err); stats.Usage[0].Used != 3<<20 || stats.Usage[0].Total != 8<<20 || stats.Usage[1].Used != 1 {
		t.Errorf("the usage is %v", stats)
	}
	wantIn(t, k.run("volume", "ls"), "/claims/data  team/data  node-1")

	reader := k.publish(id, "reader", "ro")
	reader.want("large", large)
	wantErrno(t, os.Remove(reader.path("large")), syscall.EROFS)

	pod.write("unsynced", "text")
	clone := createRequest("copy", 1<<20)
	clone.VolumeContentSource = &csi.VolumeContentSource{
		Type: &csi.VolumeContentSource_Volume{Volume: &csi.VolumeContentSource_VolumeSource{VolumeId: id}},
	}
	_, err = k.CreateVolume(ctx, clone)
	wantCode(t, err, codes.OutOfRange)
	clone.CapacityRange.RequiredBytes = 8 << 20
	made, err = k.CreateVolume(ctx, clone)
	must(t, err)
	wantIn(t, k.run("volume", "ls"), "/claims/copy  team/copy  -")

	wantCode(t, k.remove(id), codes.FailedPrecondition, "node-1")
	must(t, errors.Join(k.unpublish(id, "pod"), k.unpublish(id, "reader"), k.unstage(id), k.remove(id)))
	wantIn(t, k.fails("stat", id), "no such file")
	copied := k.publish(made.Volume.VolumeId, "copy")
	copied.want("large", large)
	copied.want("unsynced", "text")
}

func TestCSIMountsAnExistingDirectoryAndNeverRemovesIt(t *testing.T) {
	k := csiCluster(t, shape{}).kubelet()
	k.run("mkdir", "-p", "/data sets/inner")
	k.run("volume", "create", "/data sets")
	how := capability()
	how.GetMount().VolumeMountGroup = "2000"
	must(t, k.tryPublish("/data sets", "pod", how))
	for name, group := range map[string]uint32{"pod": 2000, "pod/inner": 0} {
		info, err := os.Stat(k.path(name))
		must(t, err)
		const shared = fs.ModeSetgid | 0o070
		if info.Sys().(*syscall.Stat_t).Gid != group || (info.Mode()&shared == shared) != (group != 0) {
			t.Errorf("%s has the mode %v and %+v", name, info.Mode(), info.Sys())
		}
	}
	must(t, errors.Join(k.unpublish("/data sets", "pod"), k.unstage("/data sets")))
	wantCode(t, k.remove("/data sets"), codes.FailedPrecondition, "Retain")
	k.run("stat", "/data sets/inner")

	block := capability()
	block.AccessType = &csi.VolumeCapability_Block{Block: new(csi.VolumeCapability_BlockVolume)}
	wantCode(t, k.tryPublish("/data sets", "pod", block), codes.InvalidArgument, "volumeMode: Filesystem")
	for _, option := range []string{"uid=1", `context="a",fd=0`, `context="a`} {
		wantCode(t, k.tryPublish("/data sets", "pod", capability(option)), codes.InvalidArgument, "no mount option")
	}
	for _, id := range []string{"/missing", "data sets", "/data sets/../data sets"} {
		wantCode(t, k.tryPublish(id, "pod", capability()), codes.NotFound)
	}
	if left := k.mountedFolders(); len(left) > 0 {
		t.Errorf("these are mounted: %v", left)
	}
}

func TestCSICallsThatRaceMakeOneVolumeAndOneMount(t *testing.T) {
	k := csiCluster(t, shape{}).kubelet()
	race := func(call func(pod string) error) {
		var all errgroup.Group
		for i := range 16 {
			all.Go(func() error { return call(fmt.Sprint("pod-", i%2)) })
		}
		must(t, all.Wait())
	}
	const id = "/claims/data"
	race(func(pod string) error {
		_, err := k.CreateVolume(t.Context(), createRequest("data", 1<<30))
		return errors.Join(err, k.tryPublish(id, pod, capability()))
	})
	s, err := k.status()
	if must(t, err); s.VolumeCount != 2 || s.MountCount != 1 || len(k.mountedFolders()) != 3 {
		t.Errorf("there are %d volumes and %d mounts, in %v", s.VolumeCount, s.MountCount, k.mountedFolders())
	}
	race(func(pod string) error { return k.unpublish(id, pod) })
	race(func(string) error { return k.unstage(id) })
	race(func(string) error { return k.remove(id) })
	if s, err = k.status(); err != nil || s.VolumeCount != 1 || s.MountCount != 0 || len(k.mountedFolders()) != 0 {
		t.Errorf("at the end there are %+v, and %v: %v", s, k.mountedFolders(), err)
	}
}

func TestCSIInAnOutage(t *testing.T) {
	skipIfShort(t)
	k := csiCluster(t, shape{}).kubelet()
	busy, idle := k.create("busy"), k.create("idle")
	pod := k.publish(busy, "busy")
	k.publish(idle, "idle")
	pod.write("first", "text")
	must(t, pod.sync())
	k.chunkservers[0].signal(syscall.SIGSTOP)
	pod.write("last", "text")
	wantCode(t, k.unpublish(busy, "busy"), codes.Unavailable, "not all changes are committed")
	k.chunkservers[0].signal(syscall.SIGCONT)
	must(t, k.unpublish(busy, "busy"))
	killMounts(k.supervisor)
	if got := k.run("cat", busy+"/last"); got != "text" {
		t.Errorf("the file has %q", got)
	}

	_ = k.masters[0].stop(syscall.SIGKILL)
	must(t, errors.Join(k.unpublish(idle, "idle"), k.unstage(idle), k.unstage(busy), k.driver.stop(syscall.SIGTERM)))
	k.driver.start()
	wantCode(t, k.tryPublish(idle, "idle", capability()), codes.Unavailable)
	if left := k.mountedFolders(); len(left) > 0 {
		t.Errorf("these are mounted: %v", left)
	}
}

func TestCSIPublishesNothingWithoutItsSupervisor(t *testing.T) {
	skipIfShort(t)
	k := csiCluster(t, shape{}).kubelet()
	id := k.create("data")
	_ = k.supervisor.stop(syscall.SIGKILL)
	wantCode(t, k.tryPublish(id, "pod", capability()), codes.Unavailable, "csi-mounts")
	if left := k.mountedFolders(); len(left) > 0 {
		t.Errorf("these are mounted: %v", left)
	}
	k.startSupervisor(0)
	k.publish(id, "pod").write("file", "text")
}

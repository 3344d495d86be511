//go:build linux && fuse

package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
)

// kubelet runs the parts of the CSI driver as the chart does, and calls them as Kubernetes would.
type kubelet struct {
	*cluster
	csi.NodeClient
	csi.ControllerClient
	driver, supervisor *process
	env                []string // of the supervisor
	count              int
}

func csiCluster(t *testing.T, s shape) *cluster {
	if os.Geteuid() != 0 {
		t.Skip("the CSI driver needs root")
	}
	c := mountCluster(t, s)
	abort := func() {
		for _, folder := range c.mountedFolders() {
			_ = unix.Unmount(folder, unix.MNT_FORCE|unix.MNT_DETACH)
		}
	}
	limit := time.AfterFunc(mountLimit, abort)
	t.Cleanup(func() {
		limit.Stop()
		abort()
		// The processes of the mounts outlive their supervisors, and may be waiting for the cluster.
		files, _ := filepath.Glob("/proc/[0-9]*/cmdline")
		own := absolute(t, *binary) + "\x00mount\x00" + c.dir + "/"
		for _, file := range files {
			if args, _ := os.ReadFile(file); strings.HasPrefix(string(args), own) {
				pid, _ := strconv.Atoi(strings.Split(file, "/")[2])
				_ = syscall.Kill(pid, syscall.SIGKILL)
			}
		}
	})
	return c
}

func (c *cluster) mountedFolders() (folders []string) {
	mounts, _ := os.ReadFile("/proc/self/mounts")
	for line := range strings.Lines(string(mounts)) {
		if folder := strings.Fields(line)[1]; strings.HasPrefix(folder, c.dir+"/") {
			folders = append(folders, folder)
		}
	}
	return folders
}

// csiPart returns a process that has not been started.
func (c *cluster) csiPart(part, name, role string, prefix ...string) *process {
	return newProcess(c.t, c.path(name+".log"), "", append(prefix, *binary, "csi", "--part", part, "--node", "node-1",
		"--endpoint", c.csiSocket(part), "--master", c.address(), "--certs", c.certs(role))...)
}

func (c *cluster) csiSocket(part string) string {
	return "unix://" + c.path(strings.Replace(part, "mounts", "node", 1)+"/csi.sock")
}

func (c *cluster) dialCSI(part string) *grpc.ClientConn {
	conn, err := grpc.NewClient(c.csiSocket(part), grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithDefaultCallOptions(grpc.WaitForReady(true)))
	must(c.t, err)
	c.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (c *cluster) kubelet(env ...string) *kubelet {
	k := &kubelet{cluster: c, env: env, driver: c.csiPart("node", "driver", "writer")}
	c.csiPart("controller", "controller", "admin").start()
	k.driver.start()
	k.startSupervisor(0)
	k.NodeClient = csi.NewNodeClient(c.dialCSI("node"))
	k.ControllerClient = csi.NewControllerClient(c.dialCSI("controller"))
	return k
}

// startSupervisor starts one after a delay, and returns the one before it. A test that has
// files open in a mount cannot start a program while nothing serves that, since it would close them.
func (k *kubelet) startSupervisor(seconds int) (old *process) {
	k.count++
	prefix := append([]string{"sh", "-c", fmt.Sprintf(`sleep %d; exec env "$@"`, seconds), "-"}, k.env...)
	old, k.supervisor = k.supervisor, k.csiPart("mounts", fmt.Sprint("supervisor-", k.count), "writer", prefix...)
	k.supervisor.start()
	return old
}

// killMounts kills a supervisor's processes, once it has some.
func killMounts(supervisor *process) {
	eventually(supervisor.t, "the process of a mount", func() error {
		lists, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", supervisor.cmd.Process.Pid))
		err := errors.New("there is none")
		for _, list := range lists {
			children, _ := os.ReadFile(list)
			for child := range strings.FieldsSeq(string(children)) {
				pid, _ := strconv.Atoi(child)
				err = syscall.Kill(pid, syscall.SIGKILL)
			}
		}
		return err
	})
}

func capability(flags ...string) *csi.VolumeCapability {
	return &csi.VolumeCapability{
		AccessMode: &csi.VolumeCapability_AccessMode{Mode: csi.VolumeCapability_AccessMode_MULTI_NODE_MULTI_WRITER},
		AccessType: &csi.VolumeCapability_Mount{Mount: &csi.VolumeCapability_MountVolume{MountFlags: flags}},
	}
}

func createRequest(name string, bytes int64) *csi.CreateVolumeRequest {
	return &csi.CreateVolumeRequest{
		Name: name, CapacityRange: &csi.CapacityRange{RequiredBytes: bytes},
		VolumeCapabilities: []*csi.VolumeCapability{capability()},
		Parameters: map[string]string{
			"csi.storage.k8s.io/pvc/name": name, "csi.storage.k8s.io/pvc/namespace": "team",
		},
	}
}

func (k *kubelet) create(name string) (id string) {
	reply, err := k.CreateVolume(k.t.Context(), createRequest(name, 1<<30))
	must(k.t, err)
	return reply.Volume.VolumeId
}

func (k *kubelet) staging(id string) string { return k.path("staged-" + filepath.Base(id)) }

func (k *kubelet) tryPublish(id, pod string, how *csi.VolumeCapability) error {
	ctx := k.t.Context()
	_, err := k.NodeStageVolume(ctx,
		&csi.NodeStageVolumeRequest{VolumeId: id, StagingTargetPath: k.staging(id), VolumeCapability: how})
	if err == nil {
		_, err = k.NodePublishVolume(ctx, &csi.NodePublishVolumeRequest{
			VolumeId: id, StagingTargetPath: k.staging(id), TargetPath: k.path(pod), VolumeCapability: how,
		})
	}
	return err
}

// publish returns the pod's folder.
func (k *kubelet) publish(id, pod string, flags ...string) *mount {
	must(k.t, k.tryPublish(id, pod, capability(flags...)))
	return &mount{process: k.driver, folder: k.path(pod)}
}

func (k *kubelet) unpublish(id, pod string) error {
	request := &csi.NodeUnpublishVolumeRequest{VolumeId: id, TargetPath: k.path(pod)}
	_, err := k.NodeUnpublishVolume(k.t.Context(), request)
	return err
}

func (k *kubelet) unstage(id string) error {
	request := &csi.NodeUnstageVolumeRequest{VolumeId: id, StagingTargetPath: k.staging(id)}
	_, err := k.NodeUnstageVolume(k.t.Context(), request)
	return err
}

func (k *kubelet) remove(id string) error {
	_, err := k.DeleteVolume(k.t.Context(), &csi.DeleteVolumeRequest{VolumeId: id})
	return err
}

func wantCode(t testing.TB, err error, code codes.Code, parts ...string) {
	t.Helper()
	if status.Code(err) != code {
		t.Fatalf("got %v, want %v", err, code)
	}
	wantIn(t, err.Error(), parts...)
}

//go:build kube && linux

package kube

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"sigs.k8s.io/yaml"
)

// sandboxVariable names the cluster's folder, in the copy of the test that runs beside it.
const sandboxVariable = "FLATDFS_TEST_SANDBOX"

const nodes = 3

// sandbox is that folder, or "" on a user's cluster.
var sandbox string

func needSandbox(t testing.TB) {
	if sandbox == "" {
		t.Skip("this is only for a cluster that the test has started")
	}
}

// enterSandbox runs the test again in Linux namespaces of its own, and afterwards removes what outlives them.
func enterSandbox(dir string) error {
	if os.Getuid() != 0 {
		return errors.New("starting a cluster needs root; or name one of yours with -kubeconfig")
	}
	for _, program := range []string{
		"runc", "buildah", "iptables", "ip", "conntrack", "openssl", "losetup", "unshare", "/usr/lib/cni/ptp",
	} {
		if _, err := exec.LookPath(program); err != nil {
			return fmt.Errorf("%w; on Debian, run: "+
				"apt-get install runc buildah containernetworking-plugins iptables iproute2 conntrack openssl", err)
		}
	}
	version, err := output("", "go", "list", "-C", root+"/tools/kubernetes",
		"-m", "-f", "{{.Version}}", "k8s.io/kubernetes")
	if err != nil {
		return err
	}
	stamp := fmt.Sprintf("-X %[1]s.gitVersion=%[2]s -X %[1]s.gitMajor=1 -X %[1]s.gitMinor=%[3]s",
		"k8s.io/component-base/version", strings.TrimSpace(version), strings.Split(version, ".")[1])
	_, err = output("", "go", "mod", "download", "-C", root) // for the image, which is built with no network
	err = cmp.Or(err,
		buildTools("kubernetes", "-ldflags=-s -w "+stamp),
		buildTools("node", "-ldflags=-s -w", "-tags=no_btrfs"))
	if err != nil {
		return err
	}

	// The shell stays as the first process, and reaps what containerd leaves to it.
	cmd := exec.Command("unshare", append([]string{
		"--net", "--mount", "--uts", "--pid", "--fork", "--mount-proc", "--kill-child",
		"bash", "-c", `"$@"; exit`, "-",
	}, os.Args...)...)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), sandboxVariable+"="+dir), os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if err := cmd.Start(); err != nil {
		return err
	}
	log.Printf("to look inside: nsenter --net=/proc/%d/ns/net env PATH=%q KUBECONFIG=%s/kubeconfig bash",
		cmd.Process.Pid, os.Getenv("PATH"), dir)
	context.AfterFunc(ctx, func() { _ = cmd.Process.Kill() })
	if err = cmd.Wait(); err != nil && ctx.Err() == nil && os.Rename(filepath.Join(dir, "logs"), dir+"-logs") == nil {
		log.Printf("the cluster's logs are kept in %s-logs", dir)
	}
	return errors.Join(err, detachLoops(dir), removeCgroups(dir))
}

// removeCgroups removes the cgroups of the containers that were still running when the sandbox ended.
func removeCgroups(dir string) (err error) {
	ids, _ := filepath.Glob(filepath.Join(dir, "node-*/lib/containerd/io.containerd.runtime.v2.task/k8s.io/*"))
	for _, id := range ids {
		unified, _ := filepath.Glob("/sys/fs/cgroup/k8s.io/" + filepath.Base(id))
		split, _ := filepath.Glob("/sys/fs/cgroup/*/k8s.io/" + filepath.Base(id))
		for _, group := range append(unified, split...) {
			removeErr := whileBusy(func() error { return syscall.Rmdir(group) })
			if removeErr != nil && !errors.Is(removeErr, syscall.ENOENT) {
				err = errors.Join(err, fmt.Errorf("remove %s: %w", group, removeErr))
			}
		}
	}
	return err
}

// whileBusy waits for the kernel to finish with processes that were killed.
func whileBusy(do func() error) (err error) {
	for range 100 {
		if err = do(); !errors.Is(err, syscall.EBUSY) {
			break
		}
		time.Sleep(100 * time.Millisecond)
	}
	return err
}

func runInSandbox(m *testing.M, dir string) error {
	sandbox = dir
	err := cmp.Or(os.Setenv("DIR", dir), os.Setenv("NODES", fmt.Sprint(nodes)), os.Setenv("KUBECACHEDIR", dir+"/cache"),
		os.Symlink(absolute("docker.sh"), filepath.Join(dir, "bin", "docker")))
	if err != nil {
		return err
	}
	start := exec.Command(absolute("cluster.sh"))
	start.Stdout, start.Stderr = os.Stdout, os.Stderr
	if err := start.Run(); err != nil {
		return fmt.Errorf("start the cluster: %w", err)
	}
	for _, args := range [][]string{
		{"build", "-t", image("flatdfs"), root}, {"push", image("flatdfs")},
		{"build", "-t", image("probe"), "-f", root + "/examples/Dockerfile",
			"--build-arg", "PACKAGE=./e2e/kube/probe", root},
		{"push", image("probe")},
	} {
		if _, err := output("", "docker", args...); err != nil {
			return err
		}
	}
	if err := loadSidecars(dir); err != nil {
		return err
	}
	if err := connect(filepath.Join(dir, "kubeconfig")); err != nil {
		return err
	}
	if err := startProvisioner(dir); err != nil {
		return err
	}
	log.Print("the cluster is up")
	if m.Run(); *hold {
		log.Print("holding the cluster until Ctrl-C")
		time.Sleep(24 * time.Hour)
	}
	return nil
}

// loadSidecars makes images of Kubernetes' CSI programs, under the names that the chart has for them.
func loadSidecars(dir string) error {
	var values struct {
		CSI struct{ Images map[string]string }
	}
	text, err := os.ReadFile(chart + "/values.yaml")
	if err = cmp.Or(err, yaml.Unmarshal(text, &values)); err != nil {
		return err
	}
	for _, name := range values.CSI.Images {
		program, _, _ := strings.Cut(filepath.Base(name), ":")
		built, err := exec.LookPath(program)
		recipe, file := fmt.Sprintf("FROM scratch\nCOPY %s /\nENTRYPOINT [\"/%[1]s\"]\n", program), dir+"/Dockerfile"
		if err = cmp.Or(err, os.WriteFile(file, []byte(recipe), 0o644)); err == nil {
			_, err = output("", "docker", "build", "-t", name, "-f", file, filepath.Dir(built))
		}
		if err == nil {
			_, err = output("", "docker", "push", name)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func image(name string) string { return *registry + "/" + name + ":0.1.0" }

func absolute(path string) string {
	dir, _ := os.Getwd()
	return filepath.Join(dir, path)
}

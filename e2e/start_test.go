//go:build linux

package e2e

import (
	"errors"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func putText(t *testing.T, master, name, text string) {
	t.Helper()
	put := command(t, master, "put", "-", name)
	put.Stdin = strings.NewReader(text)
	output(t, put)
}

func wantText(t *testing.T, master, name, want string) {
	t.Helper()
	if got := output(t, command(t, master, "cat", name)); got != want {
		t.Fatalf("%s holds %q, want %q", name, got, want)
	}
}

func TestDevKeepsItsFiles(t *testing.T) {
	t.Parallel()
	dir, address, web := t.TempDir(), freeAddress(t), freeAddress(t)
	dev := newProcess(t, filepath.Join(dir, "log"), address, *binary,
		"dev", "--dir", filepath.Join(dir, "data"), "--listen", address, "--http", web)
	for i, sig := range []syscall.Signal{syscall.SIGKILL, syscall.SIGINT, syscall.SIGTERM} {
		dev.start()
		eventually(t, "the welcome", func() error {
			if strings.Count(dev.output(), "--master "+address+" cat /hello.txt") <= i {
				return errors.New(dev.output())
			}
			return nil
		})
		if i == 0 {
			putText(t, address, "/hello.txt", "hello")
			rival, _ := command(t, "", "dev", "--dir", filepath.Join(dir, "data"),
				"--listen", freeAddress(t), "--http", "").CombinedOutput()
			if !strings.Contains(string(rival), "in use by another process") {
				t.Errorf("a second dev on the folder said: %s", rival)
			}
		}
		wantText(t, address, "/hello.txt", "hello")
		for _, route := range []string{"/healthz", "/readyz", "/metrics"} {
			reply, err := http.Get("http://" + web + route)
			must(t, err)
			if must(t, reply.Body.Close()); reply.StatusCode != http.StatusOK {
				t.Errorf("%s: %s", route, reply.Status)
			}
		}
		if err := dev.stop(sig); err != nil && sig != syscall.SIGKILL {
			t.Errorf("on %v: %v", sig, err)
		}
	}
	if strings.Contains(dev.output(), "level=ERROR") {
		t.Errorf("dev logged an error")
	}
}

func TestTheMasterWorksWithAStockEtcd(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	etcd, err := exec.LookPath("etcd")
	if err != nil {
		t.Skip("no etcd is installed")
	}
	c := newCluster(t, shape{chunkservers: 1, replicas: 1})
	url := "http://" + c.etcd[0].address
	c.etcd[0].args = []string{
		etcd, "--data-dir", c.etcdDir(0),
		"--listen-client-urls", url, "--advertise-client-urls", url,
		"--listen-peer-urls", "http://" + freeAddress(t),
	}
	c.start()
	putText(t, c.address(), "/f", "kept")
	c.run("bench", "smallfile", "--files", "80000", "--size", "0") // enough for a checkpoint
	c.kill()
	c.start()
	wantText(t, c.address(), "/f", "kept")
}

func TestADiskOfAnotherClusterIsRefused(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 1, replicas: 1})
	putText(t, c.address(), "/f", "kept")
	c.kill()
	must(t, os.Rename(c.etcdDir(0), c.path("etcd.away")))
	for _, p := range c.all() {
		p.start()
	}
	if server := c.chunkservers[0]; server.wait() == nil || !strings.Contains(server.output(), "belongs to cluster") {
		t.Fatal("the chunkserver joined a cluster with an empty etcd")
	}
	for _, p := range c.all() {
		must(t, p.stop(syscall.SIGTERM))
	}
	must(t, errors.Join(os.RemoveAll(c.etcdDir(0)), os.Rename(c.path("etcd.away"), c.etcdDir(0))))
	c.start()
	wantText(t, c.address(), "/f", "kept")
}

//go:build kube && linux

package kube

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"
)

var (
	kubeconfig = flag.String("kubeconfig", "", "run on this cluster, in new namespaces (default: start one)")
	registry   = flag.String("registry", "localhost",
		"with -kubeconfig, where the images flatdfs:0.1.0 and probe:0.1.0 are")
	storageClass = flag.String("storage-class", "",
		"with -kubeconfig, a StorageClass that has both volume modes (default: the cluster's)")
	hold = flag.Bool("hold", false, "keep the cluster that was started until Ctrl-C")
)

const root = "../.."

var (
	config *rest.Config
	api    *kubernetes.Clientset
)

func TestMain(m *testing.M) {
	flag.Parse()
	if err := run(m); err != nil {
		log.Fatal(err)
	}
}

func run(m *testing.M) error {
	if dir := os.Getenv(sandboxVariable); dir != "" {
		return runInSandbox(m, dir)
	}
	dir, err := os.MkdirTemp("", "flatdfs-kube-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	// The programs that the tests run must not find the user's own cluster or credentials.
	for _, name := range []string{
		"KUBECONFIG", "FLATDFS_MASTER", "FLATDFS_CERTS", "FLATDFS_KUBE", "FLATDFS_KUBE_CONTEXT", "HELM_KUBECONTEXT",
	} {
		_ = os.Unsetenv(name)
	}
	addToPath(filepath.Join(dir, "bin"))
	if _, err := output("", "go", "build", "-o", filepath.Join(dir, "bin")+"/", root+"/cmd/flatdfs"); err != nil {
		return err
	}
	if *kubeconfig == "" {
		return enterSandbox(dir)
	}
	if _, err := exec.LookPath("helm"); err != nil {
		return fmt.Errorf("install helm: %w", err)
	}
	if err := connect(*kubeconfig); err != nil {
		return err
	}
	m.Run()
	return nil
}

func connect(path string) (err error) {
	if path, err = filepath.Abs(path); err != nil {
		return err
	}
	if config, err = clientcmd.BuildConfigFromFlags("", path); err != nil {
		return err
	}
	config.QPS, config.Burst, config.WarningHandler = 50, 100, rest.NoWarnings{}
	api, err = kubernetes.NewForConfig(config)
	return cmp.Or(err, os.Setenv("KUBECONFIG", path))
}

func addToPath(dir string) { _ = os.Setenv("PATH", dir+string(os.PathListSeparator)+os.Getenv("PATH")) }

// buildTools builds the programs of a module under tools, once for each state of its go.mod.
func buildTools(module string, flags ...string) error {
	source := filepath.Join(root, "tools", module)
	versions, err := os.ReadFile(filepath.Join(source, "go.mod"))
	cache, cacheErr := os.UserCacheDir()
	if err := cmp.Or(err, cacheErr); err != nil {
		return err
	}
	dir := filepath.Join(cache, "flatdfs", fmt.Sprintf("%s-%.6x", module, sha256.Sum256(versions)))
	addToPath(dir)
	if _, err := os.Stat(dir); err == nil {
		return nil
	}
	log.Printf("building %s into %s, which can take a quarter of an hour", source, dir)
	args := append([]string{
		"CGO_ENABLED=0", "go", "build", "-C", source, "-gcflags=all=-dwarf=false", "-o", dir + ".new/",
	}, flags...)
	if _, err := output("", "env", append(args, "tool")...); err != nil {
		return err
	}
	return os.Rename(dir+".new", dir)
}

// output returns a command's standard output. If the command fails, the error includes its standard error.
func output(stdin, program string, args ...string) (string, error) {
	var stdout, stderr bytes.Buffer
	cmd := exec.Command(program, args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = bytes.NewBufferString(stdin), &stdout, &stderr
	if err := cmd.Run(); err != nil {
		return stdout.String(), fmt.Errorf("%v: %w\n%.3000s%.3000s", cmd.Args, err, &stdout, &stderr)
	}
	return stdout.String(), nil
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func get[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		must(t, err)
		return value
	}
}

// patience is less than the chart's delay before repair, so a scenario that relied on that delay running out
// would fail.
const patience = 4 * time.Minute

func eventually(t testing.TB, what string, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(time.Second) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("still waiting for %s: %v", what, err)
		}
	}
}

// unless returns nil if ok, and otherwise the formatted error. It is for the checks of eventually.
func unless(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}

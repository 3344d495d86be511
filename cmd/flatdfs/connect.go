package main

import (
	"fmt"
	"strings"

	"github.com/go-logr/logr"
	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/klog/v2"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/remote"
	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/kube"
	"github.com/flatdfs/flatdfs/internal/rpc"
)

const defaultMaster = client.DefaultAddress

func addClusterFlags(root *cobra.Command) {
	f := root.PersistentFlags()
	f.String("master", defaultMaster, "`addresses` of the masters, with commas between them")
	f.String("certs", "", "`folder` with ca.crt, tls.crt and tls.key, for mutual TLS")
	f.String("kube", "", "reach the Helm release `NAMESPACE/RELEASE` with your kubeconfig, in place of --master")
	f.String("kube-context", "", "`name` of the context in your kubeconfig (default: the current one)")
}

func flagValue(cmd *cobra.Command, name string) string { return cmd.Flag(name).Value.String() }

func masterAddresses(cmd *cobra.Command) ([]string, error) {
	list, err := rpc.SplitAddresses(flagValue(cmd, "master"))
	if err != nil {
		return nil, usagef("--master: %w", err)
	}
	return list, nil
}

// withClient turns a function that needs a cluster into a command's RunE.
func withClient(
	run func(*cobra.Command, *client.Client, []string) error, options ...client.Option,
) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		address, reach, err := findCluster(cmd)
		if err != nil {
			return err
		}
		c, err := client.Dial(cmd.Context(), address, append(reach, options...)...)
		if err != nil {
			return err
		}
		defer c.Close()
		return run(cmd, c, args)
	}
}

func findCluster(cmd *cobra.Command) (address string, _ []client.Option, err error) {
	certs := client.WithCerts(flagValue(cmd, "certs"))
	if flagValue(cmd, "kube") == "" {
		masters, err := masterAddresses(cmd)
		return strings.Join(masters, ","), []client.Option{certs}, err
	}
	if cmd.Flag("master").Changed { // do not pick one: a wrong guess could remove files from the wrong cluster
		return "", nil, usagef("--kube and --master both name a cluster; " +
			"give one, and unset the other's variable (FLATDFS_KUBE, FLATDFS_MASTER)")
	}
	api, name, err := connectKube(cmd, "kube")
	if err != nil {
		return "", nil, err
	}
	release, err := remote.Find(cmd.Context(), api, name)
	if err == nil && flagValue(cmd, "certs") == "" {
		var files creds.PEM
		files, err = release.Credentials(cmd.Context())
		certs = client.WithCertsPEM(files.Authority, files.Certificate, files.Key)
	}
	if err != nil {
		return "", nil, fmt.Errorf("--kube: %w", err)
	}
	return release.Address(), []client.Option{certs, client.WithDialer(release.Dial)}, nil
}

// connectKube connects to Kubernetes for a flag whose value is NAMESPACE/NAME or NAME, and returns the name. The
// default namespace is that of the kubeconfig, or of the pod that this runs in.
func connectKube(cmd *cobra.Command, flag string) (_ *kube.API, name string, err error) {
	namespace, name, hasNamespace := strings.Cut(flagValue(cmd, flag), "/")
	if !hasNamespace {
		namespace, name = "", namespace
	}
	if hasNamespace && validation.IsDNS1123Label(namespace) != nil || validation.IsDNS1123Subdomain(name) != nil {
		return nil, "", usagef("--%s takes a namespace and a name, such as flatdfs/flatdfs, not %q",
			flag, flagValue(cmd, flag))
	}
	klog.SetLogger(logr.Discard()) // client-go also logs the errors that it returns
	api, err := kube.Connect(flagValue(cmd, "kube-context"), namespace)
	if err == nil {
		err = api.SignIn(cmd.Context())
	}
	return api, name, err
}

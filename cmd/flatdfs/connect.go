package main

import (
	"context"
	"fmt"
	"net"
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
	r, err := findRoute(cmd)
	options := []client.Option{client.WithCerts(flagValue(cmd, "certs"))}
	if r.certs != nil {
		options[0] = client.WithCertsPEM(r.certs.Authority, r.certs.Certificate, r.certs.Key)
	}
	if r.dial != nil {
		options = append(options, client.WithDialer(r.dial))
	}
	return strings.Join(r.masters, ","), options, err
}

// route is how to reach a cluster. With --kube it has a tunnel and, unless --certs is given, the release's credentials.
type route struct {
	masters []string
	certs   *creds.PEM
	dial    func(context.Context, string) (net.Conn, error)
}

func findRoute(cmd *cobra.Command) (r route, err error) {
	if flagValue(cmd, "kube") == "" {
		r.masters, err = masterAddresses(cmd)
		return r, err
	}
	if cmd.Flag("master").Changed { // do not pick one: a wrong guess could remove files from the wrong cluster
		return r, usagef("--kube and --master both name a cluster; " +
			"give one, and unset the other's variable (FLATDFS_KUBE, FLATDFS_MASTER)")
	}
	api, name, err := connectKube(cmd, "kube")
	if err != nil {
		return r, err
	}
	release, err := remote.Find(cmd.Context(), api, name)
	if err == nil && flagValue(cmd, "certs") == "" {
		r.certs = new(creds.PEM)
		*r.certs, err = release.Credentials(cmd.Context())
	}
	if err != nil {
		return route{}, fmt.Errorf("--kube: %w", err)
	}
	r.masters, r.dial = strings.Split(release.Address(), ","), release.Dial
	return r, nil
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

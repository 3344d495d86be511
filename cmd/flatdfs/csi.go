package main

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/internal/csi"
	"github.com/flatdfs/flatdfs/internal/mount"
)

// claimCache is smaller than a plain mount's, since a node has many claims.
const claimCache = 128 << 20

type csiFlags struct {
	csi.Config
	part      string
	cache     byteSize
	logFormat logFormat
}

func newCSI() *cobra.Command {
	flags := &csiFlags{cache: claimCache, logFormat: "text"}
	cmd := &cobra.Command{
		Use:   "csi --endpoint SOCKET --node NAME",
		Short: "Run the CSI driver, which gives Kubernetes volumes for its claims",
		Long: `Run the CSI driver, which gives Kubernetes volumes for its claims. The Helm chart
does this for you, with csi.enabled=true. It runs each part in pods of its own:

  controller  makes and removes volumes, with the role admin
  node        makes the mounts, and binds them into pods; needs root
  mounts      runs one process for each mount, which serves it

Mounts go on working while any part is restarted.`,
		Example: "  flatdfs csi --endpoint /csi/csi.sock --node node-1",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := flags.check(); err != nil {
				return err
			}
			return flags.run(cmd)
		},
	}
	f := cmd.Flags()
	f.StringVar(&flags.Socket, "endpoint", "", "`socket` to serve on; the parts node and mounts must share its folder")
	f.StringVar(&flags.Node, "node", "", "`name` of this node in Kubernetes")
	f.StringVar(&flags.Name, "name", "csi.flatdfs", "`name` of the driver in Kubernetes")
	f.StringVar(&flags.part, "part", "all", "controller, node, mounts or all")
	f.StringVar(&flags.Root, "root", "/claims", "`path` of the directory for new volumes")
	f.Int64Var(&flags.MaxVolumes, "max-volumes", 0, "how many volumes Kubernetes may use on this node; 0 is any")
	f.Var(&flags.cache, "cache", "memory of each mount for names, blocks and changes that are on their way")
	f.Var(&flags.logFormat, "log-format", "text or json")
	_ = cmd.MarkFlagRequired("endpoint")
	return cmd
}

func (f *csiFlags) check() error {
	f.Socket = strings.TrimPrefix(strings.TrimPrefix(f.Socket, "unix://"), "unix:")
	switch {
	case f.Socket == "" || strings.Contains(f.Socket, "://"):
		return usagef("--endpoint takes the path of a Unix socket")
	case !slices.Contains([]string{"controller", "node", "mounts", "all"}, f.part):
		return usagef("--part takes controller, node, mounts or all")
	case f.Node == "" && f.part != "controller":
		return usagef("--node must name this node")
	case !path.IsAbs(f.Root):
		return usagef("--root must begin with a slash")
	case f.MaxVolumes < 0:
		return usagef("--max-volumes cannot be negative")
	case f.cache < mount.MinCache:
		return usagef("--cache must be at least %s", new(byteSize(mount.MinCache)))
	}
	return nil
}

func (f *csiFlags) run(cmd *cobra.Command) error {
	address, options, err := findCluster(cmd)
	if err != nil {
		return err
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	child := func(args ...string) *exec.Cmd {
		return exec.Command(self, append(args, "--master="+address, "--certs="+flagValue(cmd, "certs"),
			fmt.Sprint("--cache=", int64(f.cache)), "--log-format="+f.logFormat.String())...)
	}
	f.Log, f.Version = f.logFormat.newLog(slog.LevelInfo), buildVersion().Version
	switch f.part {
	case "mounts":
		return csi.Supervise(cmd.Context(), csi.SupervisorConfig{
			Dir: filepath.Dir(f.Socket), Log: f.Log, Command: func(s mount.Spec) *exec.Cmd {
				return child("mount", s.Folder, "--held-on="+f.Node, "--root="+s.Root, "--http=",
					fmt.Sprint("--sync-close=", s.SyncClose))
			},
		})
	case "controller":
		f.Controller, f.Node = true, ""
	case "all":
		f.Controller = true
		f.Supervisor = func() *exec.Cmd {
			return child("csi", "--part=mounts", "--endpoint="+f.Socket, "--node="+f.Node)
		}
	}
	f.Dial = func(ctx context.Context) (*client.Client, error) { return client.Dial(ctx, address, options...) }
	return csi.Run(cmd.Context(), f.Config)
}

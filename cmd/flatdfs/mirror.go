package main

import (
	"fmt"
	"path"
	"strings"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/mirror"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/transfer"
)

const clusterScheme = "flatdfs://"

func newMirror() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "mirror VOLUME TARGET",
		Short: "Keep a true copy of a volume in a folder or in another cluster",
		Long: `Make TARGET a copy of a volume and of the volumes inside it, as of one instant, with links,
owners and attributes. A later run sends only what has changed, and finishes a run that was
interrupted. The volume keeps one snapshot for that, so this needs the role admin.

TARGET is a local folder, or flatdfs://MASTERS/PATH. It must be new, empty, or a mirror of
this volume. In a cluster it becomes a volume, and gets a snapshot after each run.`,
		Example: "  flatdfs mirror /teams/vision /mnt/backup/vision\n" +
			"  flatdfs mirror / flatdfs://standby.example:7400/mirrors/main --target-certs standby/admin",
		ValidArgsFunction: remoteAt(0),
		Args:              cobra.ExactArgs(2),
	}
	m, f := new(mirror.Mirror), cmd.Flags()
	certs := f.String("target-certs", "", "`folder` with an admin's credentials for the target's cluster")
	keep := f.Int("keep", 24, "how many snapshots of finished runs a target cluster keeps")
	f.BoolVar(&m.Full, "full", false, "also compare every file's size, time and attributes")
	f.BoolVar(&m.Adopt, "adopt", false, "take over a mirror of another volume, and replace all that it holds")
	cmd.PreRunE = func(_ *cobra.Command, args []string) error {
		address, isCluster := strings.CutPrefix(args[1], clusterScheme)
		switch {
		case *keep < 1 || *keep > 1000:
			return usagef("--keep must be from 1 to 1000")
		case isCluster && !strings.Contains(address, "/"), !isCluster && strings.Contains(args[1], "://"):
			return usagef("TARGET must be a folder, or %sMASTERS/PATH", clusterScheme)
		}
		return nil
	}
	cmd.RunE = withClient(func(cmd *cobra.Command, c *client.Client, args []string) error {
		ctx := cmd.Context()
		m.Source, m.Volume, m.Target = c, args[0], &mirror.Folder{Path: args[1]}
		m.WithJob = func(run func(*transfer.Job) error) error { return withProgress(cmd, c, nil, run) }
		if address, isCluster := strings.CutPrefix(args[1], clusterScheme); isCluster {
			masters, dir, _ := strings.Cut(address, "/")
			other, err := client.Dial(ctx, masters, client.WithCerts(*certs))
			if err != nil {
				return fmt.Errorf("%s: %w", args[1], err)
			}
			defer other.Close()
			m.Target = mirror.Cluster{Client: other, Path: path.Join("/", dir), Name: args[1], Keep: *keep}
		}
		return m.Run(ctx)
	})
	return cmd
}

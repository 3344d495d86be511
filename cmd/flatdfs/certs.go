package main

import (
	"fmt"
	"os"
	"path/filepath"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/kube"
)

func newCerts() *cobra.Command {
	var (
		dir, secrets string
		life         time.Duration
		renew        bool
	)
	cmd := &cobra.Command{
		Use:   "certs --dir DIR",
		Short: "Make or renew the credentials for mutual TLS",
		Long: `Make a folder of credentials for each role, to be given with --certs:

  DIR/reader   reads files
  DIR/writer   also changes them
  DIR/admin    also runs fsck, drain and backup
  DIR/node     is for servers, and also opens etcd

DIR/authority signs them, and nothing that runs needs it; keep it private. Run again,
this keeps what exists and renews what is in the last third of its life.`,
		Example: "  flatdfs certs --dir certs\n  flatdfs certs --secrets flatdfs/flatdfs --renew",
		Args:    cobra.NoArgs,
	}
	f := cmd.Flags()
	f.StringVar(&dir, "dir", "", "`folder` for the credentials")
	f.StringVar(&secrets, "secrets", "",
		"keep them in Kubernetes instead, in Secrets named like `NAMESPACE/PREFIX`-reader")
	f.DurationVar(&life, "valid-for", creds.DefaultLife, "how long new certificates last")
	f.BoolVar(&renew, "renew", false, "renew all of them now; the old ones stay valid")
	asJSON := jsonFlag[[]creds.Outcome](cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		switch {
		case (dir == "") == (secrets == ""):
			return usagef("give either --dir or --secrets")
		case life < time.Second || life > creds.MaxLife:
			return usagef("--valid-for must be between 1s and %.0fh", creds.MaxLife.Hours())
		}
		var store creds.Store = creds.Folders(dir)
		place := func(role creds.Role) string { return shown(filepath.Join(dir, string(role))) }
		if secrets != "" {
			api, prefix, err := connectKube(cmd, "secrets")
			if err != nil {
				return err
			}
			store = kube.Secrets{API: api, Prefix: prefix + "-"}
			place = func(role creds.Role) string { return prefix + "-" + string(role) }
		}
		outcomes, err := creds.Ensure(cmd.Context(), store, life, renew)
		if err != nil {
			return err
		}
		if asJSON.on {
			return asJSON.print(os.Stdout, outcomes)
		}
		table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
		for _, o := range outcomes {
			fmt.Fprintf(table, "%s\t%s, valid until %s\n", place(o.Role), o.Action, o.Expires.Format(time.DateOnly))
		}
		return table.Flush()
	}
	return cmd
}

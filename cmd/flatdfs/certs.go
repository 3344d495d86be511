package main

import (
	"cmp"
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
		tenant       creds.Tenant
		gateway      []string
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
this keeps what exists and renews what is in the last third of its life.

With --name, --role and --root, make or renew DIR/NAME instead. It is for a tenant,
which sees that directory as "/" and nothing else. An admin must create the directory.

With --s3-hosts, also make DIR/s3, for the --tls of flatdfs s3. Its clients must trust
DIR/s3/ca.crt. In Kubernetes, that also makes a key pair for S3 if there is none.`,
		Example: "  flatdfs certs --dir certs\n  flatdfs certs --secrets flatdfs/flatdfs --renew\n" +
			"  flatdfs certs --dir certs --name team-a --role writer --root /teams/a",
		Args: cobra.NoArgs,
	}
	f := cmd.Flags()
	f.StringVar(&dir, "dir", "", "`folder` for the credentials")
	f.StringVar(&secrets, "secrets", "",
		"keep them in Kubernetes instead, in Secrets named like `NAMESPACE/PREFIX`-reader")
	f.DurationVar(&life, "valid-for", creds.DefaultLife, "how long new certificates last")
	f.BoolVar(&renew, "renew", false, "renew all of them now; the old ones stay valid")
	f.StringVar(&tenant.Name, "name", "", "make the credentials of a tenant, under this `name`")
	f.StringVar((*string)(&tenant.Role), "role", "", "the tenant's `role`: reader or writer")
	f.StringVar(&tenant.Root, "root", "", "the `directory` that the tenant sees as /")
	f.StringSliceVar(&gateway, "s3-hosts", nil, "`names` and addresses at which clients reach the S3 gateway")
	asJSON := jsonFlag[[]creds.Outcome](cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		switch {
		case (dir == "") == (secrets == ""):
			return usagef("give either --dir or --secrets")
		case life < time.Second || life > creds.MaxLife:
			return usagef("--valid-for must be between 1s and %.0fh", creds.MaxLife.Hours())
		}
		ensure := creds.Ensure
		// The variables of --name and --root may be meant for other commands, so they alone ask for no tenant.
		typed := func(name string) bool {
			flag := cmd.Flag(name)
			variable := os.Getenv(variableOf(flag))
			return flag.Changed && (variable == "" || flag.Value.String() != variable)
		}
		if f.Changed("role") || typed("name") || typed("root") {
			if tenant.Name == "" || tenant.Role == "" || tenant.Root == "" {
				return usagef("a tenant needs all of --name, --role and --root")
			}
			if err := tenant.Check(); err != nil {
				return usagef("%v", err)
			}
			ensure = tenant.Ensure
		}
		var store creds.Store = creds.Folders(dir)
		place := func(name string) string { return shown(filepath.Join(dir, name)) }
		if secrets != "" {
			api, prefix, err := connectKube(cmd, "secrets")
			if err != nil {
				return err
			}
			store = kube.Secrets{API: api, Prefix: prefix + "-"}
			place = func(name string) string { return prefix + "-" + name }
		}
		outcomes, err := ensure(cmd.Context(), store, life, renew)
		if err == nil && len(gateway) > 0 {
			var o creds.Outcome
			o, err = creds.Gateway(gateway).Ensure(cmd.Context(), store, life, renew)
			if outcomes = append(outcomes, o); err == nil && secrets != "" {
				err = store.(kube.Secrets).EnsureS3Key(cmd.Context())
			}
		}
		if err != nil {
			return err
		}
		if asJSON.on {
			return asJSON.print(os.Stdout, outcomes)
		}
		table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
		for _, o := range outcomes {
			name := cmp.Or(o.Name, string(o.Role))
			fmt.Fprintf(table, "%s\t%s, valid until %s\n", place(name), o.Action, o.Expires.Format(time.DateOnly))
		}
		return table.Flush()
	}
	return cmd
}

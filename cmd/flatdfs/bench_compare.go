package main

import (
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/internal/bench/load"
	"github.com/flatdfs/flatdfs/internal/rpc"
)

const maxBenchRuns = 100

type compareJSON struct {
	load.Config
	Systems []load.System `json:"systems"`
}

func newBenchCompare() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "compare NAME=PLACE...",
		Short: "Run the small-file load on several systems in turn",
		Long: `Run the load of "bench smallfile" on several systems in turn, and report the median
of each figure. CPU time is that of this whole machine. A PLACE is one of:

  flatdfs://ADDRS       the masters of a FlatDFS
  flatdfs+tls://ADDRS   the same, with the credentials of --certs
  seaweedfs://ADDR      the filer of a SeaweedFS, which is asked to fsync
  s3://ADDR             any server of S3, with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY
  s3+tls://ADDR         the same over HTTPS; both use the bucket flatdfs-bench
  a folder              any file system that is mounted there, with fsync`,
		Example: "  flatdfs bench compare FlatDFS=flatdfs://127.0.0.1:7400 local=/var/tmp --chart rates.svg",
		Args:    cobra.MinimumNArgs(1),
	}
	cfg, asJSON, f := loadFlags(cmd), jsonFlag[compareJSON](cmd), cmd.Flags()
	f.BoolVar(&cfg.Cold, "cold", false, "empty this machine's page cache before the first read; needs root")
	runs := f.Int("runs", 3, "how many turns each system gets")
	settle := f.Duration("settle", 30*time.Second, "longest wait for this machine to fall quiet before each turn")
	chart := f.String("chart", "", "also draw the rates into this SVG `file`")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *runs < 1 || *runs > maxBenchRuns {
			return usagef("--runs must be between 1 and %d", maxBenchRuns)
		}
		var systems []load.System
		for _, arg := range args {
			system, disconnect, err := openSystem(cmd, arg)
			if err != nil {
				return err
			}
			defer disconnect()
			systems = append(systems, system)
		}
		err := showCalls(cmd.Context(), cfg.Calls()*int64(*runs*len(systems)), func(done *atomic.Int64) error {
			return load.Compare(cmd.Context(), systems, *cfg, *runs, *settle, done)
		})
		if err == nil && asJSON.on {
			err = asJSON.print(os.Stdout, compareJSON{*cfg, systems})
		} else if err == nil {
			err = printLoad(*cfg, systems...)
		}
		if err != nil || *chart == "" {
			return err
		}
		return os.WriteFile(*chart, load.Chart("Files a second: "+describeLoad(*cfg), *cfg, systems), 0o666)
	}
	return cmd
}

func openSystem(cmd *cobra.Command, arg string) (s load.System, disconnect func(), err error) {
	name, place, _ := strings.Cut(arg, "=")
	scheme, address, _ := strings.Cut(place, "://")
	s.Name, disconnect = name, func() {}
	switch scheme {
	case "flatdfs", "flatdfs+tls":
		certs := ""
		if scheme != "flatdfs" {
			if certs = flagValue(cmd, "certs"); certs == "" {
				return s, nil, usagef("%s needs --certs", place)
			}
		}
		c, err := client.Dial(cmd.Context(), address, client.WithCerts(certs))
		s.Target = load.Cluster(c)
		return s, func() { _ = c.Close() }, err
	case "seaweedfs":
		if list, _ := rpc.SplitAddresses(address); len(list) != 1 {
			return s, nil, usagef("%s must name one filer, as in seaweedfs://127.0.0.1:8888", place)
		}
		s.Target = load.SeaweedFS(address)
	case "s3":
		s.Target = load.S3("http://"+address, os.Getenv("AWS_ACCESS_KEY_ID"), os.Getenv("AWS_SECRET_ACCESS_KEY"))
	case "s3+tls":
		s.Target = load.S3("https://"+address, os.Getenv("AWS_ACCESS_KEY_ID"), os.Getenv("AWS_SECRET_ACCESS_KEY"))
	default:
		if info, err := os.Stat(place); err != nil || !info.IsDir() {
			return s, nil, usagef("%q is not NAME=PLACE, "+
				"with a folder that exists or a flatdfs://, seaweedfs:// or s3:// address", arg)
		}
		s.Target = load.Directory(place)
	}
	return s, disconnect, nil
}

package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/s3gateway"
)

const (
	accessKeyVariable, secretKeyVariable = "FLATDFS_ACCESS_KEY", "FLATDFS_SECRET_KEY"
	minS3Memory                          = 64 << 20
)

func defaultS3Config() s3gateway.Config {
	return s3gateway.Config{
		Root: "/", Domains: []string{"localhost"}, Memory: s3gateway.DefaultMemory,
		UploadLife: s3gateway.DefaultUploadLife,
	}
}

func newS3() *cobra.Command {
	var flags serverFlags
	var keys, tls string
	cfg := defaultS3Config()
	cmd := &cobra.Command{
		Use:   "s3",
		Short: "Serve the files through the API of S3",
		Long: `Serve the files through the API of S3. A bucket is a directory under --root, and a
key is a path in it. Any number of gateways can run side by side.

Keys come from the file of --keys. One more, with all rights, can be given in
` + accessKeyVariable + " and " + secretKeyVariable + ".",
		Example: "  flatdfs s3 --listen 127.0.0.1:9000 --keys keys.yaml\n" +
			"  flatdfs s3 --listen :9000 --keys keys.yaml --tls certs/s3 --domain s3.example.com",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if cfg.Memory < minS3Memory || cfg.UploadLife < time.Second {
				return usagef("--memory must be at least %s, and --upload-life 1s", new(byteSize(minS3Memory)))
			}
			if cfg.Keys, err = loadS3Keys(keys); err != nil {
				return err
			}
			if tls != "" {
				if cfg.TLS, err = s3gateway.LoadTLS(tls); err != nil {
					return fmt.Errorf("--tls: %w", err)
				}
			}
			// Each block that is read is a new buffer, and collecting those took a quarter of a download's time.
			extraHeadroom.Store(uint64(cfg.Memory / 4))
			return runS3(cmd, &flags, cfg)
		},
	}
	flags.register(cmd, "127.0.0.1:9000", "")
	f := cmd.Flags()
	f.Lookup("insecure").Usage = "listen beyond loopback without --tls, so that others can read all traffic"
	f.Lookup("http").Usage = "`address` for /healthz, /readyz and /metrics"
	f.StringVar(&cfg.Root, "root", cfg.Root, "`path` of the directory that holds the buckets")
	f.StringVar(&keys, "keys", "", "YAML `file` with the keys and their rights; it is read again when it changes")
	f.StringVar(&tls, "tls", "", "`folder` with tls.crt and tls.key, for HTTPS")
	f.StringSliceVar(&cfg.Domains, "domain", cfg.Domains, "`names` below which a host's name is that of a bucket")
	f.Var((*byteSize)(&cfg.Memory), "memory", "memory for the bodies that are on their way")
	f.DurationVar(&cfg.UploadLife, "upload-life", cfg.UploadLife, "how long a multipart upload may get no new part")
	return cmd
}

func loadS3Keys(file string) (*s3gateway.Keys, error) {
	id, secret := os.Getenv(accessKeyVariable), os.Getenv(secretKeyVariable)
	if file == "" && id == "" && secret == "" {
		return nil, usagef("S3 needs keys; give --keys, or set %s and %s", accessKeyVariable, secretKeyVariable)
	}
	return s3gateway.LoadKeys(file, id, secret)
}

// bindS3 allows only loopback without TLS. The credentials for the cluster do not protect this address.
func bindS3(flags *serverFlags, flag, address string, hasTLS bool) (net.Listener, error) {
	anywhere := serverFlags{insecure: true}
	resolved, err := anywhere.checkBind(flag, address)
	if err == nil && !resolved.IP.IsLoopback() && !hasTLS && !flags.insecure {
		err = usagef("--%s %s is open to other machines, and has no TLS; "+
			"listen on 127.0.0.1, or use flatdfs s3 with --tls, or give --insecure", flag, address)
	}
	if err != nil {
		return nil, err
	}
	return anywhere.bind(flag, address)
}

func runS3(cmd *cobra.Command, flags *serverFlags, cfg s3gateway.Config) error {
	listener, err := bindS3(flags, "listen", flags.listen, cfg.TLS != nil)
	if err != nil {
		return err
	}
	var badCerts error
	cfg.Masters, err = masterAddresses(cmd)
	if cfg.Dialer.Credentials, badCerts = creds.Load(flags.certs()); err != nil || badCerts != nil {
		return errors.Join(err, badCerts)
	}
	for i, domain := range cfg.Domains {
		cfg.Domains[i] = strings.ToLower(domain)
	}
	cfg.Log, cfg.Metrics = flags.logFormat.newLog(slog.LevelInfo), flags.metrics
	return flags.serve(cmd.Context(), func(ctx context.Context) (server, error) {
		gateway, err := s3gateway.New(ctx, cfg)
		return server{run: func(ctx context.Context) error {
			cfg.Log.Info("the S3 gateway is listening", "address", listener.Addr(), "tls", cfg.TLS != nil)
			return gateway.Serve(ctx, listener)
		}}, err
	})
}

package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"

	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/s3gateway"
	"github.com/flatdfs/flatdfs/pkg/localcluster"
)

// devKeys returns the file of keys for "dev --s3", and makes that at first. It returns "" if the variables have a key.
func devKeys(dir string) (string, error) {
	if os.Getenv(accessKeyVariable)+os.Getenv(secretKeyVariable) != "" {
		return "", nil
	}
	file := filepath.Join(dir, "s3-keys.yaml")
	if _, err := os.Stat(file); !errors.Is(err, fs.ErrNotExist) {
		return file, err
	}
	text := fmt.Sprintf("keys:\n  - access_key: flatdfs\n    secret_key: %s\n    write: [\"*\"]\n", rand.Text())
	return file, os.WriteFile(file, []byte(text), 0o600)
}

// startDevS3 returns what to print, and the function that stops the gateway.
func startDevS3(
	ctx context.Context, listener net.Listener, master string, cluster localcluster.Config,
) (about string, stop func() error, _ error) {
	cfg := defaultS3Config()
	cfg.Masters, cfg.Log, cfg.Metrics = []string{master}, cluster.Log, cluster.Metrics
	file, err := devKeys(cluster.Dir)
	if err == nil {
		cfg.Keys, err = loadS3Keys(file)
	}
	if err == nil {
		cfg.Dialer.Credentials, err = creds.Load(cluster.Certs)
	}
	if err != nil {
		return "", nil, err
	}
	gateway, err := s3gateway.New(ctx, cfg)
	if err != nil {
		return "", nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	ended := make(chan error, 1)
	go func() { ended <- gateway.Serve(ctx, listener) }()
	if about = fmt.Sprint("http://", listener.Addr()); file != "" {
		about += ", with the keys in " + words.Printable(file)
	}
	return about, func() error { cancel(); return <-ended }, nil
}

//go:build linux

package main

import (
	"context"
	"crypto/tls"
	"errors"
	"io/fs"
	"os"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
)

// accessReport says "allowed", "denied", or what else went wrong.
type accessReport struct{ Read, Write, Etcd string }

func verdict(err error) string {
	switch {
	case err == nil:
		return "allowed"
	case errors.Is(err, fs.ErrPermission):
		return "denied"
	default:
		return err.Error()
	}
}

func access(ctx context.Context, etcd string) (r accessReport) {
	c, err := dial(ctx)
	r.Read, r.Write = verdict(err), verdict(err)
	if err == nil {
		_, err = c.ReadFile(ctx, "/hello.txt")
		r.Read, r.Write = verdict(err), verdict(c.WriteFile(ctx, "/scribble", []byte("x")))
	}
	// Skip verifying the server: what is tested is whether etcd admits this client.
	careless := &tls.Config{InsecureSkipVerify: true}
	if dir := os.Getenv("FLATDFS_CERTS"); dir != "" {
		careless.Certificates = []tls.Certificate{must(tls.LoadX509KeyPair(dir+"/tls.crt", dir+"/tls.key"))}
	}
	if r.Etcd = "denied"; readsEtcd(ctx, etcd, careless) || readsEtcd(ctx, etcd, nil) {
		r.Etcd = "allowed"
	}
	return r
}

func readsEtcd(ctx context.Context, address string, security *tls.Config) bool {
	etcd := must(clientv3.New(clientv3.Config{Endpoints: []string{address}, TLS: security, Logger: zap.NewNop()}))
	defer etcd.Close()
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	_, err := etcd.Get(ctx, "/flatdfs/leader")
	return err == nil
}

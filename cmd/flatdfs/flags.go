package main

import (
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/master"
)

// byteSize is the value of a flag such as 4096, 4k, 4KiB, 1Gi or 1.5 GB. A unit of one letter is binary, as in dd and
// fio, so 4k is 4096.
type byteSize int64

func (s *byteSize) Type() string { return "size" }

func (s *byteSize) String() string {
	for _, unit := range []struct {
		size byteSize
		name string
	}{{1e12, "TB"}, {1 << 40, "TiB"}, {1 << 30, "GiB"}, {1 << 20, "MiB"}, {1 << 10, "KiB"}} {
		if *s > 0 && *s%unit.size == 0 {
			return fmt.Sprint(int64(*s/unit.size), unit.name)
		}
	}
	return fmt.Sprint(int64(*s))
}

func (s *byteSize) Set(text string) error {
	text = strings.TrimSpace(text)
	if text != "" && strings.ContainsRune("kmgtpKMGTP", rune(text[len(text)-1])) {
		text += "i"
	}
	n, err := humanize.ParseBytes(text)
	// The parser drops commas, which would read 1,5 GB as 15.
	if err != nil || n > math.MaxInt64 || strings.Contains(text, ",") {
		return errors.New("write a size like 4096, 4KiB, 16Gi or 1.5GB")
	}
	*s = byteSize(n)
	return nil
}

// etcdFlags adds the flags for connecting to etcd. The function that it returns checks them, and copies them into a
// master's Config.
func etcdFlags(cmd *cobra.Command) func(*master.Config) error {
	list := cmd.Flags().String("etcd", defaultEtcd, "`addresses` of etcd's members, with commas between them; "+
		"for another etcd than the built-in one, with https:// or http://")
	certs := cmd.Flags().String("etcd-certs", "", "`folder` with ca.crt, tls.crt and tls.key for members with https://")
	var quota byteSize
	cmd.Flags().Var(&quota, "etcd-quota",
		"the --quota-backend-bytes of a stock etcd before 3.6, which does not report it (default: assume 2GiB)")
	return func(cfg *master.Config) error {
		if _, err := rpc.SplitAddresses(strings.NewReplacer("https://", "", "http://", "").Replace(*list)); err != nil {
			return usagef("--etcd: %w", err)
		}
		cfg.Etcd = strings.Split(strings.ReplaceAll(*list, " ", ""), ",")
		cfg.EtcdCerts, cfg.Certs = *certs, flagValue(cmd, "certs")
		cfg.EtcdQuota = int64(quota)
		return nil
	}
}

// refuseZero returns a usage error if one of the named flags is 0. It is for flags whose Config field takes 0 to mean
// the default, which is not what the user would expect.
func refuseZero(cmd *cobra.Command, names ...string) error {
	for _, name := range names {
		if value := flagValue(cmd, name); value == "0" || value == "0s" {
			return usagef("--%s must be more than 0", name)
		}
	}
	return nil
}

package main

import (
	"errors"
	"math"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/internal/rpc"
)

const defaultMaster = client.DefaultAddress

// byteSize is a flag such as 4096, 4k, 4KiB, 1Gi or 1.5 GB. A lone letter
// counts in powers of two, as in dd and fio.
type byteSize int64

func (s *byteSize) Type() string { return "size" }

func (s *byteSize) String() string {
	if *s == 0 {
		return "0"
	}
	return strings.ReplaceAll(strings.Replace(formatBytes(int64(*s)), ".0", "", 1), " ", "")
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

func jsonFlag(cmd *cobra.Command) *bool { return cmd.Flags().Bool("json", false, "print JSON") }

func masterAddresses(cmd *cobra.Command) ([]string, error) {
	list, err := rpc.SplitAddresses(cmd.Flag("master").Value.String())
	if err != nil {
		return nil, usagef("--master: %w", err)
	}
	return list, nil
}

// etcdFlag adds --etcd, and returns what reads it.
func etcdFlag(cmd *cobra.Command) func() ([]string, error) {
	list := cmd.Flags().String("etcd", defaultEtcd, "`addresses` of etcd's members, with commas between them")
	return func() ([]string, error) {
		members, err := rpc.SplitAddresses(strings.ReplaceAll(*list, "http://", ""))
		if err != nil {
			return nil, usagef("--etcd: %w", err)
		}
		return members, nil
	}
}

// withClient turns a function that needs a cluster into a command's RunE.
func withClient(run func(*cobra.Command, *client.Client, []string) error, options ...client.Option) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		masters, err := masterAddresses(cmd)
		if err != nil {
			return err
		}
		c, err := client.Dial(cmd.Context(), strings.Join(masters, ","), options...)
		if err != nil {
			return err
		}
		defer c.Close()
		return run(cmd, c, args)
	}
}

// forEach goes on after a path fails, as the Unix commands do.
func forEach(cmd *cobra.Command, paths []string, do func(path string) error) (result error) {
	for _, path := range paths {
		err := do(path)
		if err != nil && cmd.Context().Err() != nil {
			return err
		}
		if err != nil {
			warn(err)
			result = errReported
		}
	}
	return result
}

func orRoot(paths []string) []string {
	if len(paths) == 0 {
		return []string{"/"}
	}
	return paths
}

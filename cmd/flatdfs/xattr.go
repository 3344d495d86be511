package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
)

// maxXattrInput bounds what is read from standard input. It is more than any value may have.
const maxXattrInput = 128 << 10

// xattrJSON repeats as bytes what is not UTF-8.
type xattrJSON struct {
	Name       string `json:"name"`
	NameBytes  []byte `json:"name_base64,omitempty"`
	Value      string `json:"value"`
	ValueBytes []byte `json:"value_base64,omitempty"`
}

func describeXattrs(attrs map[string][]byte) []xattrJSON {
	described := []xattrJSON{}
	for _, name := range slices.Sorted(maps.Keys(attrs)) {
		value := string(attrs[name])
		described = append(described, xattrJSON{name, unlessUTF8(name), value, unlessUTF8(value)})
	}
	return described
}

func newXattr() *cobra.Command {
	cmd := parent("xattr", "Read and change extended attributes",
		newXattrGet(), newXattrSet(), newXattrLs(), newXattrRm())
	for _, child := range cmd.Commands() {
		child.ValidArgsFunction = remoteAt(0)
	}
	return cmd
}

func newXattrGet() *cobra.Command {
	return &cobra.Command{
		Use:     "get PATH NAME",
		Short:   "Write the value of an extended attribute to standard output",
		Example: "  flatdfs xattr get /photos/cat.jpg user.camera",
		Args:    cobra.ExactArgs(2),
		RunE: withClient(func(cmd *cobra.Command, c *client.Client, args []string) error {
			value, err := c.Getxattr(cmd.Context(), args[0], args[1])
			if err != nil {
				return explainNoXattr(err, args[0], args[1])
			}
			if stdoutIsTerminal() {
				value = []byte(words.Printable(string(value)) + "\n")
			}
			_, err = os.Stdout.Write(value)
			return err
		}),
	}
}

func newXattrSet() *cobra.Command {
	return &cobra.Command{
		Use:     "set PATH NAME VALUE|-",
		Short:   "Set an extended attribute, with - from standard input",
		Example: "  flatdfs xattr set /photos/cat.jpg user.camera X100V",
		Args:    cobra.ExactArgs(3),
		RunE: withClient(func(cmd *cobra.Command, c *client.Client, args []string) (err error) {
			value := []byte(args[2])
			if args[2] == "-" {
				if value, err = io.ReadAll(io.LimitReader(os.Stdin, maxXattrInput)); err != nil {
					return err
				}
			}
			return c.Setxattr(cmd.Context(), args[0], args[1], value, 0)
		}),
	}
}

func newXattrLs() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "ls PATH",
		Short:   "List the names of extended attributes, and with --json their values",
		Example: "  flatdfs xattr ls /photos/cat.jpg",
		Args:    cobra.ExactArgs(1),
	}
	asJSON := jsonFlag[[]xattrJSON](cmd)
	cmd.RunE = withClient(func(cmd *cobra.Command, c *client.Client, args []string) error {
		if _, err := c.Stat(cmd.Context(), args[0]); err != nil {
			return err
		}
		path, err := realPath(cmd.Context(), c, args[0]) // the other three follow a symbolic link too
		if err != nil {
			return err
		}
		attrs, err := c.Xattrs(cmd.Context(), path)
		if err != nil {
			return err
		}
		return buffered(func(w *bufio.Writer) error {
			if asJSON.on {
				return asJSON.print(w, describeXattrs(attrs))
			}
			for _, attr := range describeXattrs(attrs) {
				fmt.Fprintln(w, shown(attr.Name))
			}
			return nil
		})
	})
	return cmd
}

func newXattrRm() *cobra.Command {
	return &cobra.Command{
		Use:     "rm PATH NAME",
		Short:   "Remove an extended attribute",
		Example: "  flatdfs xattr rm /photos/cat.jpg user.camera",
		Args:    cobra.ExactArgs(2),
		RunE: withClient(func(cmd *cobra.Command, c *client.Client, args []string) error {
			return explainNoXattr(c.Removexattr(cmd.Context(), args[0], args[1]), args[0], args[1])
		}),
	}
}

func explainNoXattr(err error, path, name string) error {
	if errors.Is(err, syscall.ENODATA) {
		return fmt.Errorf("%s has no extended attribute %s; see flatdfs xattr ls", path, name)
	}
	return err
}

package main

import (
	"cmp"
	"fmt"
	"path"
	"strings"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
)

// forEach calls do for each path. Like the Unix commands, it prints a failure and goes on with the next path, unless
// the command was interrupted.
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

// inside returns the path of an entry in dir. It does not clean it, since ".." after a symbolic link is not lexical.
func inside(dir, name string) string { return strings.TrimRight(dir, "/") + "/" + name }

// forEachSource calls do with each source of cp or mv, which are all arguments but the last, and with its target. That
// is the last argument or, if it is a directory, the source's name in it. done is "copied" or "moved".
func forEachSource(
	cmd *cobra.Command, c *client.Client, args []string, noTargetDir bool, done string, do func(from, to string) error,
) error {
	sources, to := args[:len(args)-1], args[len(args)-1]
	info, err := c.Stat(cmd.Context(), to)
	into := err == nil && info.IsDir() && !noTargetDir
	if len(sources) > 1 && !into {
		return cmp.Or(err, fmt.Errorf("%s is not a directory, so it cannot take several files", to))
	}
	taken := map[string]bool{}
	return forEach(cmd, sources, func(from string) error {
		target, name := to, path.Base(from)
		if into && name != "." && name != ".." {
			target = inside(to, name)
		}
		if taken[target] {
			return fmt.Errorf("%s was not %s, since it would replace %s, which just was", from, done, target)
		}
		err := do(from, target)
		taken[target] = err == nil && target != to
		return err
	})
}

func addNoTargetDir(cmd *cobra.Command, value *bool) {
	cmd.Flags().BoolVarP(value, "no-target-directory", "T", false, "take TO as the new name even if it is a directory")
}

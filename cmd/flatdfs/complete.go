package main

import (
	"cmp"
	"context"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
)

const (
	// completionTimeout is short, because the user's shell is blocked until the completion returns.
	completionTimeout = 3 * time.Second
	maxCompletions    = 1000
)

// remoteAt returns a shell completion that offers remote paths for the arguments at the given positions, and local
// paths for the others. Without positions, all arguments are remote.
func remoteAt(positions ...int) cobra.CompletionFunc {
	return func(
		cmd *cobra.Command, args []string, typed string,
	) (paths []cobra.Completion, directive cobra.ShellCompDirective) {
		if len(positions) > 0 && !slices.Contains(positions, len(args)) {
			return nil, cobra.ShellCompDirectiveDefault
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), completionTimeout)
		defer cancel()
		cmd.SetContext(ctx)
		// Errors are ignored here. The command reports them properly when the user runs it.
		if applyEnvironment(cmd, func(error) {}) == nil {
			_ = withClient(func(_ *cobra.Command, c *client.Client, _ []string) error {
				paths = completePath(ctx, c, cmp.Or(typed, "/"))
				return nil
			}, client.WithPatience(completionTimeout/10))(cmd, nil)
		}
		if len(paths) == 1 && !strings.HasSuffix(paths[0], "/") {
			return paths, cobra.ShellCompDirectiveNoFileComp
		}
		return paths, cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveNoSpace
	}
}

func completePath(ctx context.Context, c *client.Client, typed string) (paths []string) {
	dir, start := path.Split(typed)
	for entry, err := range c.List(ctx, cmp.Or(dir, "/")) {
		if err != nil {
			return nil // given only some of the names, the shell could complete to a wrong common prefix
		}
		switch name := entry.Name(); {
		case name < start, words.Printable(name) != name:
		case !strings.HasPrefix(name, start):
			return paths
		case len(paths) == maxCompletions:
			return nil
		case entry.IsDir():
			paths = append(paths, dir+name+"/")
		default:
			paths = append(paths, dir+name)
		}
	}
	return paths
}

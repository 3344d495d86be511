package main

import (
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// destructive lists the flags that can destroy data or keep a copy from being made, each with its effect. A note is
// printed whenever an environment variable sets one, because the variable may be left over from an earlier command.
var destructive = map[string]string{
	"put --delete":               "deletes from the target what the source does not have",
	"get --delete":               "deletes from the target what the source does not have",
	"put --overwrite":            "also replaces files that look unchanged",
	"get --overwrite":            "also replaces files that look unchanged",
	"put --dry-run":              "copies nothing",
	"get --dry-run":              "copies nothing",
	"rm --recursive":             "removes directories with all that they hold",
	"rm --force":                 "hides that a path to remove is missing",
	"mv --no-target-directory":   "replaces an empty directory in place of moving into it",
	"cp --no-target-directory":   "merges a tree into a directory in place of copying it there by name",
	"volume rm --recursive":      "removes a volume with all that it holds",
	"volume create --quota":      "limits the bytes in the volume",
	"volume set --quota":         "replaces the volume's limit on bytes",
	"chunkserver --wipe":         "erases the device that it names, if that still holds the same",
	"disk wipe --yes":            "erases the device without asking",
	"fsck --collect-unaccounted": "gives up for good the blocks that were kept after a restore",
}

func variableOf(f *pflag.Flag) string {
	return "FLATDFS_" + strings.ToUpper(strings.ReplaceAll(f.Name, "-", "_"))
}

// applyEnvironment sets the flags that were not given from their variables, and calls note for each destructive one.
func applyEnvironment(cmd *cobra.Command, note func(error)) (err error) {
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		name := variableOf(f)
		value := os.Getenv(name)
		if value == "" || f.Changed || f.Name == "help" || f.Name == f.Shorthand || err != nil {
			return
		}
		before := f.Value.String()
		if f.Value.Type() == "bool" && before != f.DefValue { // already set through an alias from addLetter
			return
		}
		if setErr := cmd.Flags().Set(f.Name, value); setErr != nil {
			err = fmt.Errorf("%s: %w", name, setErr)
			return
		}
		effect := destructive[strings.TrimPrefix(cmd.CommandPath(), "flatdfs ")+" --"+f.Name]
		if effect != "" && f.Value.String() != before {
			note(fmt.Errorf("note: the variable %s sets --%s, which %s; to stop that, unset it", name, f.Name, effect))
		}
	})
	return err
}

// Command flatdfs runs the servers of FlatDFS, and is its command line client.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

// errReported ends a command that has already said what went wrong.
var errReported = errors.New("reported")

// usageError is a mistake in the command line that the command itself found, after cobra had accepted the flags. It is
// printed with the usage, and the exit status is exitUsage.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

func main() { os.Exit(run()) }

func run() int {
	tuneGC()
	if filepath.Base(os.Args[0]) == mountHelperName {
		return runMountHelper(os.Args[1:])
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the process at once

	started := false
	root := newRoot()
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		if err := applyEnvironment(cmd, warn); err != nil {
			return err
		}
		if flagValue(cmd, "kube") != "" && (cmd.GroupID == "Servers" || cmd.Name() == "restore") {
			return fmt.Errorf("--kube is for clients, and %s would run against this machine; "+
				"leave it out, and unset FLATDFS_KUBE", cmd.Name())
		}
		err := cmd.ValidateRequiredFlags()
		started = err == nil
		return err
	}
	cmd, err := root.ExecuteContextC(ctx)
	if err != nil && !started && cmd.HasSubCommands() {
		err = cmp.Or(unknownCommand(os.Args[1:]), err)
	}
	_, misused := errors.AsType[usageError](err)
	switch {
	case err == nil:
		return 0
	case misused || !started:
		fmt.Fprintf(os.Stderr, "flatdfs: %s\nusage: %s\nFor more, run: %s --help\n",
			printableLines(err.Error()), cmd.UseLine(), cmd.CommandPath())
		return exitUsage
	case errors.Is(err, errReported):
	case ctx.Err() != nil && errors.Is(err, client.ErrUnknownOutcome):
		warn(fmt.Errorf("interrupted; %w", client.ErrUnknownOutcome))
	case ctx.Err() != nil && errors.Is(err, context.Canceled):
		warn(errors.New("interrupted"))
	default:
		warn(err)
	}
	return exitFailure
}

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "flatdfs COMMAND",
		Short: "FlatDFS is a distributed file system for very many small files",
		Long: `FlatDFS is a distributed file system for very many small files.

Every flag can also be set by a variable: --master is FLATDFS_MASTER, and
--min-replicas is FLATDFS_MIN_REPLICAS.`,
		Example:       "  flatdfs dev\n  flatdfs put -r ./photos /photos",
		Version:       buildVersion().String(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	addClusterFlags(root)
	for _, group := range []struct {
		title    string
		commands []*cobra.Command
	}{
		{"Files", []*cobra.Command{
			newPut(), newGet(), newCat(), newLs(), newStat(), newMkdir(), newCp(), newMv(), newLn(), newRm(),
			newXattr(), newDu(), newDf(), newMount(),
		}},
		{"Servers", []*cobra.Command{newDev(), newEtcd(), newMaster(), newChunkserver(), newS3(), newCSI()}},
		{"Operations", []*cobra.Command{
			newStatus(), newVolume(), newSnapshot(), newTrash(), newMirror(), newFsck(), newDrain(), newBackup(),
			newRestore(), newRotateKey(), newCerts(), newDisk(), newBench(), newWear(), newVersion(),
		}},
	} {
		root.AddGroup(&cobra.Group{ID: group.title, Title: group.title + ":"})
		for _, cmd := range group.commands {
			cmd.GroupID = group.title
			root.AddCommand(cmd)
		}
	}
	root.InitDefaultCompletionCmd()
	completion, _, _ := root.Find([]string{"completion"})
	completion.Example = "  source <(flatdfs completion bash)"
	root.InitDefaultHelpCmd()
	help, _, _ := root.Find([]string{"help"})
	help.Example = "  flatdfs help put"
	help.Args = func(_ *cobra.Command, args []string) error { // or an unknown topic would count as success
		return unknownCommand(args)
	}
	return root
}

// parent returns a command that only groups subcommands.
func parent(name, short string, children ...*cobra.Command) *cobra.Command {
	var names []string
	for _, child := range children {
		names = append(names, child.Name())
	}
	cmd := &cobra.Command{
		Use: name + " " + strings.Join(names, "|"), Short: short, Example: children[0].Example, Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error { return usagef("choose one of: %s", strings.Join(names, ", ")) },
	}
	cmd.AddCommand(children...)
	return cmd
}

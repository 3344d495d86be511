package main

import "github.com/spf13/cobra"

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

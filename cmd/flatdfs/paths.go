package main

import "github.com/spf13/cobra"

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

package main

import "github.com/spf13/cobra"

func newBench() *cobra.Command {
	return parent("bench", "Measure speed",
		newBenchSmallfile(), newBenchLarge(), newBenchCompare(), newBenchFolders(), newBenchStore(), newBenchLayout())
}

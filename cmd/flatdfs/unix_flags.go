package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
)

// addLetter adds a hidden one-letter alias for a boolean flag, such as -R for -r. Package pflag requires a long name
// for every flag, so the letter serves as that too.
func addLetter(cmd *cobra.Command, letter string, value *bool) {
	cmd.Flags().BoolVarP(value, letter, letter, false, "")
	cmd.Flag(letter).Hidden = true
}

// addIgnoredLetters accepts and ignores flags that people type out of habit from the Unix command of the same name,
// such as ls -a. Use it only where this command behaves that way anyway.
func addIgnoredLetters(cmd *cobra.Command, letters ...string) {
	for _, letter := range letters {
		addLetter(cmd, letter, new(bool))
	}
}

// addHumanReadable adds -h for human-readable sizes. It defines --help too, or cobra would claim -h for that.
func addHumanReadable(cmd *cobra.Command, value *bool, usage string) {
	cmd.Flags().Bool("help", false, "help for "+cmd.Name())
	cmd.Flags().BoolVarP(value, "human-readable", "h", false, usage)
}

// sizeUnit is how du and df write sizes.
type sizeUnit struct{ human, bytes, kib, mib bool }

func addSizeUnit(cmd *cobra.Command) *sizeUnit {
	u := new(sizeUnit)
	addHumanReadable(cmd, &u.human, "write sizes such as 1.5 GiB, which is the default")
	cmd.Flags().BoolVarP(&u.bytes, "bytes", "b", false, "write sizes in bytes")
	cmd.Flags().BoolVarP(&u.kib, "kibibytes", "k", false, "write sizes in KiB, rounded up")
	cmd.Flags().BoolVarP(&u.mib, "mebibytes", "m", false, "write sizes in MiB, rounded up")
	return u
}

func (u *sizeUnit) format(bytes int64) string {
	var unit int64
	switch {
	case u.human || *u == sizeUnit{}:
		return words.Bytes(bytes)
	case u.bytes:
		unit = 1
	case u.kib:
		unit = 1 << 10
	default:
		unit = 1 << 20
	}
	return fmt.Sprint((bytes + unit - 1) / unit)
}

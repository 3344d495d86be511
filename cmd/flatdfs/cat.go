package main

import (
	"bufio"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/transfer"
)

// catStyle holds the flags of cat that change the output.
type catStyle struct {
	number, numberNonblank, squeeze bool
	all, ends, tabs, nonprinting    bool
}

func newCat() *cobra.Command {
	var style catStyle
	cmd := &cobra.Command{
		Use:               "cat [-nbsAETv] REMOTE...",
		Short:             "Write files to standard output",
		Example:           "  flatdfs cat /logs/today.txt | grep error",
		ValidArgsFunction: remoteAt(),
		Args:              cobra.MinimumNArgs(1),
		RunE: withClient(func(cmd *cobra.Command, c *client.Client, paths []string) error {
			var w io.Writer = os.Stdout
			if style != (catStyle{}) {
				w = &catWriter{catStyle: style, out: bufio.NewWriter(os.Stdout)}
			}
			return forEach(cmd, paths, func(path string) error {
				return transfer.New(c, warn).GetStream(cmd.Context(), path, w)
			})
		}),
	}
	f := cmd.Flags()
	f.BoolVarP(&style.number, "number", "n", false, "number the lines")
	f.BoolVarP(&style.numberNonblank, "number-nonblank", "b", false, "number the lines that are not empty")
	f.BoolVarP(&style.squeeze, "squeeze-blank", "s", false, "write one empty line in place of several")
	f.BoolVarP(&style.all, "show-all", "A", false, "the same as -vET")
	f.BoolVarP(&style.ends, "show-ends", "E", false, "write $ at the end of each line")
	f.BoolVarP(&style.tabs, "show-tabs", "T", false, "write tabs as ^I")
	f.BoolVarP(&style.nonprinting, "show-nonprinting", "v", false, "write other control characters with ^ and M-")
	addIgnoredLetters(cmd, "u")
	return cmd
}

// catWriter applies a style to a stream, whose lines may span writes and files.
type catWriter struct {
	catStyle
	out                 *bufio.Writer
	lines               int64
	midLine, afterBlank bool
}

// Write ignores the errors of single writes, because a bufio.Writer remembers the first and Flush returns it.
func (w *catWriter) Write(p []byte) (int, error) {
	for _, c := range p {
		if !w.midLine {
			blank := c == '\n'
			if blank && w.afterBlank && w.squeeze {
				continue
			}
			if w.afterBlank = blank; w.numberNonblank && !blank || w.number && !w.numberNonblank {
				w.lines++
				fmt.Fprintf(w.out, "%6d\t", w.lines)
			}
		}
		w.midLine = c != '\n'
		_, _ = w.out.Write(w.appendShown(w.out.AvailableBuffer(), c))
	}
	return len(p), w.out.Flush()
}

func (s catStyle) appendShown(text []byte, c byte) []byte {
	switch {
	case c == '\n' && (s.ends || s.all):
		return append(text, "$\n"...)
	case c == '\t' && (s.tabs || s.all):
		return append(text, "^I"...)
	case c == '\n', c == '\t', !s.nonprinting && !s.all:
		return append(text, c)
	case c >= 0x80:
		text, c = append(text, "M-"...), c-0x80
	}
	if c < ' ' || c == 0x7f {
		return append(text, '^', c^0x40)
	}
	return append(text, c)
}

package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"

	"golang.org/x/term"

	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
)

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

var stdoutIsTerminal = sync.OnceValue(func() bool { return isTerminal(os.Stdout) })

func printableLines(s string) string {
	lines := strings.Split(strings.TrimSpace(s), "\n")
	for i := range lines {
		lines[i] = words.Printable(strings.TrimSpace(lines[i]))
	}
	return strings.Join(lines, "\n")
}

// shown prepares a name for standard output. It is escaped for a terminal, and unchanged for a pipe or a file.
func shown(name string) string {
	if stdoutIsTerminal() {
		return words.Printable(name)
	}
	return name
}

func warn(err error) { warnTo(os.Stderr, err) }

func warnTo(w io.Writer, err error) { fmt.Fprintln(w, "flatdfs:", words.Printable(err.Error())) }

// buffered calls print with a buffered writer for standard output, flushes it, and returns any write error.
func buffered(print func(*bufio.Writer) error) error {
	w := bufio.NewWriter(os.Stdout)
	err := print(w)
	if flushErr := w.Flush(); flushErr != nil && !errors.Is(err, errReported) {
		return flushErr
	}
	return err
}

package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"sync"
	"unicode"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"golang.org/x/term"
)

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

var stdoutIsTerminal = sync.OnceValue(func() bool { return isTerminal(os.Stdout) })

// printable escapes what a terminal would act on, or show misleadingly.
func printable(s string) string {
	var b strings.Builder
	for len(s) > 0 {
		r, n := utf8.DecodeRuneInString(s)
		if r == utf8.RuneError && n == 1 || unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp) {
			b.WriteString(strings.Trim(strconv.Quote(s[:n]), `"`))
		} else {
			b.WriteString(s[:n])
		}
		s = s[n:]
	}
	return b.String()
}

func printableLines(s string) string {
	lines := strings.Split(strings.TrimSpace(s), "\n")
	for i := range lines {
		lines[i] = printable(strings.TrimSpace(lines[i]))
	}
	return strings.Join(lines, "\n")
}

// shown is a name for standard output: escaped for a terminal, byte for byte for a pipe.
func shown(name string) string {
	if stdoutIsTerminal() {
		return printable(name)
	}
	return name
}

func warn(err error) { warnTo(os.Stderr, err) }

func warnTo(w io.Writer, err error) { fmt.Fprintln(w, "flatdfs:", printable(err.Error())) }

func formatBytes(n int64) string { return humanize.IBytes(uint64(n)) }

func count(n int64, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return humanize.Comma(n) + " " + many
}

func printJSON[T any](w io.Writer, value T) error {
	e := json.NewEncoder(w)
	e.SetIndent("", "  ")
	e.SetEscapeHTML(false)
	return e.Encode(value)
}

// buffered gives print standard output, and reports a failure to write it.
func buffered(print func(*bufio.Writer) error) error {
	w := bufio.NewWriter(os.Stdout)
	err := print(w)
	if flushErr := w.Flush(); flushErr != nil && !errors.Is(err, errReported) {
		return flushErr
	}
	return err
}

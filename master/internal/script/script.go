// Package script runs the scripts that test the leader's state machines. It gives them a real
// namespace and a real disk monitor, chunkservers that are only tables in memory, and a clock that
// moves when a script says so.
//
// A script is a file in testdata, in the format of package datadriven: a command, a line of
// dashes, and the output that it must give. `go test -rewrite` fills the outputs in.
package script

import (
	"fmt"
	"maps"
	"strings"
	"testing"

	"github.com/cockroachdb/datadriven"
)

// Line is one command of a script.
type Line struct {
	// Words are the arguments that have no value.
	Words  []string
	values map[string][]string
}

// List returns the values of an argument that is written key=value or key=(one,two).
func (l Line) List(key string) []string { return l.values[key] }

// Value returns the value of an argument, or "".
func (l Line) Value(key string) string { return strings.Join(l.values[key], ",") }

// Commands are by name. They write their output with World.Printf.
type Commands map[string]func(Line)

// Run runs each script in a World of its own. setup returns the commands that it adds to those of every World.
func Run(t *testing.T, setup func(*World) Commands) {
	datadriven.Walk(t, "testdata", func(t *testing.T, path string) {
		w := newWorld(t)
		commands := w.commands()
		maps.Copy(commands, setup(w))
		w.beginTerm()
		datadriven.RunTest(t, path, func(t *testing.T, d *datadriven.TestData) string {
			line := Line{values: map[string][]string{}}
			for _, arg := range d.CmdArgs {
				if len(arg.Vals) == 0 {
					line.Words = append(line.Words, arg.Key)
				}
				line.values[arg.Key] = arg.Vals
			}
			if commands[d.Cmd] == nil {
				d.Fatalf(t, "unknown command %q", d.Cmd)
			}
			w.output = nil
			commands[d.Cmd](line)
			return strings.Join(w.output, "\n")
		})
	})
}

// Printf adds a line to the output of the running command.
func (w *World) Printf(format string, args ...any) {
	w.output = append(w.output, fmt.Sprintf(format, args...))
}

// Must ends the test if err is not nil.
func (w *World) Must(err error) {
	if w.t.Helper(); err != nil {
		w.t.Fatal(err)
	}
}

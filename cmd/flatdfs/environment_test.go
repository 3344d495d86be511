package main

import (
	"cmp"
	"strings"
	"testing"
)

func TestEveryDestructiveFlagSaysWhenAVariableSetsIt(t *testing.T) {
	for key := range destructive {
		t.Run(key, func(t *testing.T) {
			path, name, _ := strings.Cut(key, " --")
			set := "true"
			if name == "quota" {
				set = "1GiB"
			}
			for _, c := range []struct {
				value string // of the variable; empty means the flag's default
				args  []string
				notes int
			}{{set, nil, 1}, {"", nil, 0}, {set, []string{"--" + name + "=" + set}, 0}} {
				cmd, _, err := newRoot().Find(strings.Fields(path))
				if err != nil || cmd.ParseFlags(c.args) != nil || cmd.Flag(name) == nil {
					t.Fatalf("there is no such flag (%v)", err)
				}
				t.Setenv(variableOf(cmd.Flag(name)), cmp.Or(c.value, cmd.Flag(name).DefValue))
				var notes []error
				err = applyEnvironment(cmd, func(note error) { notes = append(notes, note) })
				if err != nil || len(notes) != c.notes {
					t.Errorf("%+v: got %v, %v", c, notes, err)
				}
			}
		})
	}
}

package main

import (
	"cmp"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/flatdfs/flatdfs/internal/promise"
)

// ownCommands returns cmd and all commands below it, except help and completion, which cobra adds.
func ownCommands(cmd *cobra.Command) []*cobra.Command {
	all := []*cobra.Command{cmd}
	for _, child := range cmd.Commands() {
		if child.Name() != "completion" && child.Name() != "help" {
			all = append(all, ownCommands(child)...)
		}
	}
	return all
}

func TestTheCommandLineKeepsItsPromise(t *testing.T) {
	var features []string
	for _, cmd := range ownCommands(newRoot()) {
		features = append(features, cmd.CommandPath())
		cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
			line := fmt.Sprintf("%s --%s %s", cmd.CommandPath(), f.Name, f.Value.Type())
			// Only an optional flag is listed with its default, so making a flag required breaks the promise.
			if f.Annotations[cobra.BashCompOneRequiredFlag] == nil {
				features = append(features, line+" = "+cmp.Or(f.DefValue, `""`))
			}
			if f.Shorthand != "" {
				features = append(features, line+" is -"+f.Shorthand)
			}
			if f.Annotations[cobra.BashCompOneRequiredFlag] != nil {
				features = append(features, line)
			}
		})
	}
	promise.Keep(t, "../../promised/command-line.txt", features)
}

func TestJSONKeepsItsPromise(t *testing.T) {
	var features []string
	for _, cmd := range ownCommands(newRoot()) {
		if f := cmd.Flag("json"); f != nil {
			shape := f.Value.(interface{ shape() reflect.Type }).shape()
			features = append(features, jsonPaths(cmd.CommandPath()+" $", shape)...)
		}
	}
	promise.Keep(t, "../../promised/json.txt", features)
}

func jsonPaths(at string, t reflect.Type) (paths []string) {
	switch {
	case t == reflect.TypeFor[time.Time]():
		return []string{at + " time"}
	case t == reflect.TypeFor[[]byte]():
		return []string{at + " base64"}
	case t.Kind() == reflect.Pointer:
		return jsonPaths(at, t.Elem())
	case t.Kind() == reflect.Slice:
		return jsonPaths(at+"[]", t.Elem())
	case t.Kind() != reflect.Struct:
		return []string{at + " " + t.Kind().String()}
	}
	for f := range t.Fields() {
		switch name, options, _ := strings.Cut(f.Tag.Get("json"), ","); {
		case f.Anonymous && name == "":
			paths = append(paths, jsonPaths(at, f.Type)...)
		case f.IsExported() && name != "-":
			for _, path := range jsonPaths(at+"."+cmp.Or(name, f.Name), f.Type) {
				paths = append(paths, strings.TrimSpace(path+" "+options))
			}
		}
	}
	return paths
}

func TestEveryCommandHasAnExampleThatItAccepts(t *testing.T) {
	for _, cmd := range ownCommands(newRoot()) {
		lines := 0
		for line := range strings.Lines(strings.ReplaceAll(cmd.Example, "\\\n", "")) {
			_, rest, _ := strings.Cut(line, "flatdfs ")
			rest, _, _ = strings.Cut(rest, "|")
			named, args, err := newRoot().Find(strings.Fields(rest))
			if err == nil {
				err = cmp.Or(named.ParseFlags(args), named.ValidateArgs(named.Flags().Args()),
					named.ValidateRequiredFlags())
			}
			if lines++; err != nil || !strings.HasPrefix(named.CommandPath(), cmd.CommandPath()) {
				t.Errorf("%s has the example %q: %v", cmd.CommandPath(), line, err)
			}
		}
		if lines == 0 {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
	}
}

package main

import (
	"encoding/json"
	"io"
	"reflect"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// jsonOutput is the value of the flag --json. T is the type that the command prints, which lets a test compare the JSON
// fields with those in promised/json.txt.
type jsonOutput[T any] struct {
	pflag.Value
	on bool
}

func jsonFlag[T any](cmd *cobra.Command) *jsonOutput[T] {
	o := new(jsonOutput[T])
	cmd.Flags().BoolVar(&o.on, "json", false, "print JSON")
	flag := cmd.Flag("json")
	o.Value, flag.Value = flag.Value, o
	return o
}

func (*jsonOutput[T]) shape() reflect.Type { return reflect.TypeFor[T]() }

func (*jsonOutput[T]) print(w io.Writer, value T) error {
	e := json.NewEncoder(w)
	e.SetIndent("", "  ")
	e.SetEscapeHTML(false)
	return e.Encode(value)
}

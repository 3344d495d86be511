package main

import (
	"bufio"
	"strings"
	"testing"
)

func TestCatStylesHoldAcrossWrites(t *testing.T) {
	for style, want := range map[catStyle]string{
		{number: true}:                        "     1\ta\tb\n     2\t\n     3\t\n     4\t\x01\x7f\xe9",
		{numberNonblank: true, squeeze: true}: "     1\ta\tb\n\n     2\t\x01\x7f\xe9",
		{all: true}:                           "a^Ib$\n$\n$\n^A^?M-i",
		{nonprinting: true}:                   "a\tb\n\n\n^A^?M-i",
	} {
		var got strings.Builder
		w := &catWriter{catStyle: style, out: bufio.NewWriter(&got)}
		for _, c := range []byte("a\tb\n\n\n\x01\x7f\xe9") {
			if _, err := w.Write([]byte{c}); err != nil {
				t.Fatal(err)
			}
		}
		if got.String() != want {
			t.Errorf("%+v: got %q, want %q", style, got.String(), want)
		}
	}
}

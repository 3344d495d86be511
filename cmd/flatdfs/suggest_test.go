package main

import (
	"strings"
	"testing"
)

func TestAMistypedCommandGetsTheNearest(t *testing.T) {
	for typed, want := range map[string]string{
		"lss -l /": "ls", "sl": "ls", "LS": "ls", "stauts": "status", "stta": "stat", "gte a b": "get",
		"--master a:1 mkdri": "mkdir", "list": "ls", "upload": "put", "disk wip": "disk wipe", "wipe": "disk wipe",
		"bench smalfile --files 1": "bench smallfile", "chunk": "chunkserver", "frobnicate": "", "x": "",
	} {
		err := unknownCommand(strings.Fields(typed))
		if err == nil {
			t.Errorf("%s is taken for a command", typed)
		} else if _, got, _ := strings.Cut(err.Error(), "did you mean: flatdfs "); got != want {
			t.Errorf("%s: got %v, want %q", typed, err, want)
		}
	}
}

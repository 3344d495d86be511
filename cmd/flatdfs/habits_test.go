package main

import (
	"bufio"
	"cmp"
	"strings"
	"testing"

	"github.com/flatdfs/flatdfs/client"
)

func TestEveryDestructiveFlagSaysWhenAVariableSetsIt(t *testing.T) {
	for key := range destructive {
		t.Run(key, func(t *testing.T) {
			path, name, _ := strings.Cut(key, " --")
			for _, c := range []struct {
				value string // or else the default
				args  []string
				notes int
			}{{"true", nil, 1}, {"", nil, 0}, {"true", []string{"--" + name + "=true"}, 0}} {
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

func TestDfCountsOnlyRoomThatHasAllItsCopies(t *testing.T) {
	disk := func(server string, free int64) client.DiskStatus {
		return client.DiskStatus{Server: server, Up: true, CapacityBytes: free + 5, UsedBytes: 5}
	}
	draining := disk("d", 900)
	draining.Draining = true
	for name, c := range map[string]struct {
		disks []client.DiskStatus
		want  int64
	}{
		"equal":                 {[]client.DiskStatus{disk("a", 90), disk("b", 90), disk("c", 90), disk("d", 90)}, 120},
		"one is small":          {[]client.DiskStatus{disk("a", 900), disk("b", 900), disk("c", 10)}, 10},
		"two disks on a server": {[]client.DiskStatus{disk("a", 90), disk("a", 90), disk("b", 90), disk("c", 90)}, 90},
		"one drains":            {[]client.DiskStatus{disk("a", 90), disk("b", 90), disk("c", 90), draining}, 90},
	} {
		s := &client.Status{Writable: true, Replicas: 3, WriteCopies: 3, Disks: c.disks}
		if got := roomOf(s).AvailableBytes; got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}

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

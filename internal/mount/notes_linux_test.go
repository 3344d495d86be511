package mount

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/flatdfs/flatdfs/internal/ident"
)

func emptyNotes(t rapid.TB, dir string) *Held {
	name := filepath.Join(dir, "notes")
	if err := os.WriteFile(name, emptyHeader[:], 0o600); err != nil {
		t.Fatal(err)
	}
	f, err := os.OpenFile(name, os.O_RDWR, 0)
	if err != nil {
		t.Fatal(err)
	}
	return &Held{Notes: f}
}

func text(l legacy) string {
	encoded, _ := json.Marshal(l)
	return strings.ReplaceAll(string(encoded), "{}", "null")
}

// A process may be killed in the middle of any line, a summary included.
func TestTheNotesHaveAllThatWasWrittenWhole(t *testing.T) {
	dir := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		h, model := emptyNotes(t, dir), map[handleID]ident.Inode{}
		defer h.Notes.Close()
		s, err := openNotes(h)
		t.Repeat(map[string]func(*rapid.T){
			"open": func(t *rapid.T) {
				number, id := handleID(rapid.IntRange(1, 9).Draw(t, "handle")), ident.Inode(len(model)+1)
				s.write(note{Files: map[handleID]*fileNote{number: {Inode: id}}})
				model[number] = id
			},
			"close": func(t *rapid.T) {
				number := handleID(rapid.IntRange(1, 9).Draw(t, "handle"))
				s.write(note{Files: map[handleID]*fileNote{number: nil}})
				delete(model, number)
			},
			"summarize": func(*rapid.T) { s.summarize() },
			"kill": func(t *rapid.T) {
				line, _ := json.Marshal(note{Summary: new(legacy)})
				before := text(s.legacy)
				if _, err = h.Notes.WriteAt(line[:rapid.IntRange(0, len(line)).Draw(t, "cut")], s.end); err == nil {
					s, err = openNotes(h)
				}
				if err == nil && text(s.legacy) != before {
					t.Fatalf("got %s, want %s", text(s.legacy), before)
				}
			},
			"": func(t *rapid.T) {
				if err != nil || len(s.Files) != len(model) {
					t.Fatalf("want %v: %v", model, err)
				}
				for number, id := range model {
					if s.Files[number].Inode != id || s.LastHandle < number {
						t.Fatalf("got %s, want %v", text(s.legacy), model)
					}
				}
			},
		})
	})
}

// These lines must keep their meaning, since an upgrade reads the notes of the release before it.
const firstNotes = `{"Summary":{"Root":7,"Session":{"Session":3,"Key":4},"Failures":2,"Reported":1,"HandedOver":true}}
{"Files":{"5":{"Inode":9,"Direct":true}}}
{"Dirs":{"6":{"Inode":7,"First":2,"Entries":[{"Name":"/w==","Inode":9,"Kind":32768}]}}}
{"Locks":{"9":{"Ranges":[{"Owner":1,"First":0,"Last":8,"Exclusive":true}],"Via":{"1":5}}}}
{"MoreUnsent":{"Inodes":{"9":true},"Incomplete":{"7":true,"9":true},"ForAll":true}}
{"Pending":{"10":{"Session":3,"Key":4,"Sequence":11},"12":{"Session":3,"Key":4,"Sequence":12}}}
{"Done":{"ID":10,"Subject":7,"Made":9}}
`

func TestTheFirstFormatOfNotes(t *testing.T) {
	l, _, err := parseNotes([]byte(firstNotes))
	if err != nil || l.Root != 7 || l.Session.Key != 4 || l.Failures != 2 || l.Reported != 1 || !l.HandedOver ||
		l.LastHandle != 6 || !l.Files[5].Direct || string(l.Dirs[6].Entries[0].Name) != "\xff" ||
		l.Locks[9].Ranges[0].Last != 8 || l.Locks[9].Via[1] != 5 || !l.Unsent.ForAll || !l.Unsent.Inodes[9] ||
		len(l.Pending) != 1 || l.Pending[12].Sequence != 12 || l.Done[0].Made != 9 {
		t.Errorf("got %s: %v", text(l), err)
	}
}

func FuzzNotes(f *testing.F) {
	f.Add([]byte(firstNotes))
	f.Fuzz(func(t *testing.T, lines []byte) {
		l, length, err := parseNotes(lines)
		if length > len(lines) || err == nil && length > 0 && lines[length-1] != '\n' {
			t.Errorf("%d bytes are taken for whole", length)
		}
		if m := newMount(Config{}); err == nil {
			m.notes = &notes{legacy: l}
			m.restoreHandles()
		}
	})
}

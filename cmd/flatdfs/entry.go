package main

import (
	"fmt"
	"io/fs"
	"time"
	"unicode/utf8"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/internal/posixmode"
)

// entryJSON is how ls and stat describe an entry.
type entryJSON struct {
	Name string `json:"name"`
	Path string `json:"path"`
	// JSON cannot hold text that is not UTF-8, so such a path or target also comes as bytes.
	PathBytes   []byte    `json:"path_base64,omitempty"`
	Type        string    `json:"type"`
	Size        int64     `json:"size"`
	Mode        string    `json:"mode"`
	UID         int       `json:"uid"`
	GID         int       `json:"gid"`
	ModTime     time.Time `json:"mod_time"`
	Version     uint64    `json:"version,string"` // too large for readers that parse numbers as floats
	Target      string    `json:"target,omitempty"`
	TargetBytes []byte    `json:"target_base64,omitempty"`
}

func describe(info *client.Info) entryJSON {
	e := entryJSON{
		Name: info.Name(), Path: info.Path(), PathBytes: unlessUTF8(info.Path()), Type: "file", Size: info.Size(),
		Mode:    fmt.Sprintf("%04o", posixmode.Bits(info.Mode())),
		ModTime: info.ModTime().UTC(), Version: uint64(info.Version()),
		Target: info.LinkTarget(), TargetBytes: unlessUTF8(info.LinkTarget()),
	}
	e.UID, e.GID = info.Owner()
	if info.IsDir() {
		e.Type = "directory"
	} else if info.Type() == fs.ModeSymlink {
		e.Type = "symlink"
	}
	return e
}

func unlessUTF8(s string) []byte {
	if utf8.ValidString(s) {
		return nil
	}
	return []byte(s)
}

var specialModes = [...]struct {
	bit    fs.FileMode
	column int
	letter string // with and without the execute bit
}{{fs.ModeSetuid, 3, "sS"}, {fs.ModeSetgid, 6, "sS"}, {fs.ModeSticky, 9, "tT"}}

// modeString formats a mode as ls does. FileMode.String differs for links, and for the setuid, setgid and sticky bits.
func modeString(mode fs.FileMode) string {
	text := []byte((mode & (fs.ModePerm | fs.ModeDir)).String())
	if mode.Type() == fs.ModeSymlink {
		text[0] = 'l'
	}
	for _, s := range specialModes {
		if mode&s.bit != 0 && text[s.column] == 'x' {
			text[s.column] = s.letter[0]
		} else if mode&s.bit != 0 {
			text[s.column] = s.letter[1]
		}
	}
	return string(text)
}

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

	Inode      uint64      `json:"inode,string"`
	Links      int         `json:"links"`
	ChangeTime time.Time   `json:"change_time"`
	AccessTime time.Time   `json:"access_time"`
	Device     *deviceJSON `json:"device,omitempty"`
	Volume     bool        `json:"volume,omitempty"`
}

type deviceJSON struct {
	Major uint32 `json:"major"`
	Minor uint32 `json:"minor"`
}

func (d *deviceJSON) String() string { return fmt.Sprintf("%d, %d", d.Major, d.Minor) }

// deviceOf returns nil for anything but a device node.
func deviceOf(info *client.Info) *deviceJSON {
	if info.Type()&fs.ModeDevice == 0 {
		return nil
	}
	major, minor := info.Device()
	return &deviceJSON{major, minor}
}

// entryTypes has each type's name in stat and in JSON, its letter in ls -l, and its mark in ls -F.
var entryTypes = map[fs.FileMode]struct{ name, letter, mark string }{
	0:                                 {"file", "-", ""},
	fs.ModeDir:                        {"directory", "d", "/"},
	fs.ModeSymlink:                    {"symlink", "l", "@"},
	fs.ModeNamedPipe:                  {"fifo", "p", "|"},
	fs.ModeSocket:                     {"socket", "s", "="},
	fs.ModeDevice:                     {"block_device", "b", ""},
	fs.ModeDevice | fs.ModeCharDevice: {"char_device", "c", ""},
}

func describe(info *client.Info) entryJSON {
	e := entryJSON{
		Name: info.Name(), Path: info.Path(), PathBytes: unlessUTF8(info.Path()),
		Type: entryTypes[info.Type()].name, Size: info.Size(),
		Mode:    fmt.Sprintf("%04o", posixmode.Bits(info.Mode())),
		ModTime: info.ModTime().UTC(), Version: uint64(info.Version()),
		Target: info.LinkTarget(), TargetBytes: unlessUTF8(info.LinkTarget()),
		Inode: info.Inode(), Links: info.Links(), Device: deviceOf(info), Volume: info.IsVolume(),
		ChangeTime: info.ChangeTime().UTC(), AccessTime: info.AccessTime().UTC(),
	}
	e.UID, e.GID = info.Owner()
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

// modeString formats a mode as ls does. FileMode.String differs for types, and for the setuid, setgid and sticky bits.
func modeString(mode fs.FileMode) string {
	text := []byte(mode.Perm().String())
	copy(text, entryTypes[mode.Type()].letter)
	for _, s := range specialModes {
		if mode&s.bit != 0 && text[s.column] == 'x' {
			text[s.column] = s.letter[0]
		} else if mode&s.bit != 0 {
			text[s.column] = s.letter[1]
		}
	}
	return string(text)
}

// Package posixmode converts between Go's fs.FileMode and the permission bits of chmod, which the protocol
// and the JSON output use.
package posixmode

import "io/fs"

// special lists the three bits that fs.FileMode keeps at other positions than POSIX does.
var special = [...]struct {
	posix uint32
	mode  fs.FileMode
}{{0o4000, fs.ModeSetuid}, {0o2000, fs.ModeSetgid}, {0o1000, fs.ModeSticky}}

// FileMode returns the mode that chmod's bits stand for.
func FileMode(bits uint32) fs.FileMode {
	mode := fs.FileMode(bits).Perm()
	for _, s := range special {
		if bits&s.posix != 0 {
			mode |= s.mode
		}
	}
	return mode
}

// Bits returns chmod's bits for a mode, without its type.
func Bits(mode fs.FileMode) uint32 {
	bits := uint32(mode.Perm())
	for _, s := range special {
		if mode&s.mode != 0 {
			bits |= s.posix
		}
	}
	return bits
}

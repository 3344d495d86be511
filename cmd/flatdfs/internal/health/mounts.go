package health

import "github.com/flatdfs/flatdfs/client"

// Mount returns the state of a mount in a word.
func Mount(m client.MountStatus) string {
	switch {
	case m.Silent:
		return "silent"
	case m.ReadOnly:
		return "read-only"
	default:
		return "up"
	}
}

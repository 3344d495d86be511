//go:build !linux

package flatlfs

func hugePages(int) []byte { return nil }

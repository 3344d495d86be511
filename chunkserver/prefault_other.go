//go:build !linux

package chunkserver

func prefaulted(size int) []byte { return make([]byte, size) }

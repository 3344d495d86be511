//go:build !linux

package main

import (
	"errors"
	"io/fs"
)

func makeDeviceFile(string, fs.FileInfo) error {
	return errors.New("devices can be shared on Linux only")
}

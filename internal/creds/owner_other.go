//go:build !unix

package creds

import "io/fs"

func copyOwner(string, fs.FileInfo) error { return nil }

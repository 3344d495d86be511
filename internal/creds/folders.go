package creds

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// Folders is a Store with a subfolder for each name.
type Folders string

// Get returns fs.ErrNotExist only for a folder that is missing or empty. One that lacks some of its files
// gives another error, so that it is not mistaken for credentials that were never made.
func (f Folders) Get(_ context.Context, name string) (PEM, error) {
	dir := filepath.Join(string(f), name)
	if entries, err := os.ReadDir(dir); err != nil || len(entries) == 0 {
		return PEM{}, cmp.Or(err, fs.ErrNotExist)
	}
	files, err := readFolder(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return PEM{}, fmt.Errorf("%s lacks one of %s, %s and %s; put it back, or remove the folder",
			dir, AuthorityFile, CertificateFile, KeyFile)
	}
	return files, err
}

// Create writes the files to a temporary folder and renames it, so that they appear all at once.
func (f Folders) Create(_ context.Context, name string, files PEM) error {
	return f.stage(files, func(staged string) error {
		_ = os.Remove(filepath.Join(string(f), name)) // only if it is empty
		return os.Rename(staged, filepath.Join(string(f), name))
	})
}

// Replace renames the files into place one by one, because the folder itself may be mounted somewhere and
// must stay. For a moment key and certificate do not match; readers keep their old credentials meanwhile.
func (f Folders) Replace(_ context.Context, name string, files PEM) error {
	return f.stage(files, func(staged string) (err error) {
		for file := range files.ByName() {
			err = cmp.Or(err, copyAccess(filepath.Join(staged, file), filepath.Join(string(f), name, file)))
		}
		for file := range files.ByName() {
			if err == nil {
				err = os.Rename(filepath.Join(staged, file), filepath.Join(string(f), name, file))
			}
		}
		return err
	})
}

// copyAccess gives a new file the owner and mode of the one that it replaces, so that the server can still read it.
func copyAccess(to, from string) error {
	info, err := os.Stat(from)
	if err != nil {
		return err
	}
	return cmp.Or(copyOwner(to, info), os.Chmod(to, info.Mode().Perm()))
}

func (f Folders) stage(files PEM, install func(staged string) error) error {
	if err := os.MkdirAll(string(f), 0o700); err != nil {
		return err
	}
	staged, err := os.MkdirTemp(string(f), ".new-*")
	if err != nil {
		return err
	}
	defer os.RemoveAll(staged)
	for name, data := range files.ByName() {
		file, err := os.OpenFile(filepath.Join(staged, name), os.O_WRONLY|os.O_CREATE, 0o600)
		if err != nil {
			return err
		}
		_, err = file.Write(data)
		if err := cmp.Or(err, file.Sync(), file.Close()); err != nil {
			return err
		}
	}
	return install(staged)
}

// ByName returns the files as a Secret holds them.
func (p PEM) ByName() map[string][]byte {
	return map[string][]byte{AuthorityFile: p.Authority, CertificateFile: p.Certificate, KeyFile: p.Key}
}

// Named is the reverse of ByName.
func Named(files map[string][]byte) PEM {
	return PEM{files[AuthorityFile], files[CertificateFile], files[KeyFile]}
}

package load

import (
	"cmp"
	"context"
	"os"
	"path/filepath"
)

type directory string

// Directory returns a Target for the local file system that holds dir. It syncs each file, but no directory.
func Directory(dir string) Target { return directory(filepath.Join(dir, runName())) }

func (d directory) path(name string) string { return filepath.Join(string(d), name) }

func (d directory) Mkdir(_ context.Context, name string) error {
	return os.MkdirAll(d.path(name), 0o755)
}

func (d directory) Write(_ context.Context, name string, data []byte) error {
	f, err := os.Create(d.path(name))
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	return cmp.Or(err, f.Sync(), f.Close())
}

func (d directory) Read(_ context.Context, name string) ([]byte, error) {
	return os.ReadFile(d.path(name))
}

func (d directory) Size(_ context.Context, name string) (int64, error) {
	info, err := os.Stat(d.path(name))
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

func (d directory) Count(_ context.Context, dir string) (int, error) {
	f, err := os.Open(d.path(dir))
	if err != nil {
		return 0, err
	}
	defer f.Close()
	entries, err := f.Readdir(0)
	return len(entries), err
}

func (d directory) Rename(_ context.Context, from, to string) error {
	return os.Rename(d.path(from), d.path(to))
}

func (d directory) Remove(_ context.Context, name string) error { return os.Remove(d.path(name)) }
func (d directory) Clean(context.Context) error                 { return os.RemoveAll(string(d)) }

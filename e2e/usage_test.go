//go:build linux

package e2e

import (
	"context"
	"io/fs"
	"reflect"
	"testing"

	"github.com/flatdfs/flatdfs/client"
)

// recount returns a volume with its usage replaced by what a walk finds.
func recount(ctx context.Context, sdk *client.Client, v client.Volume) (client.Volume, error) {
	v.UsedBytes, v.FileBytes, v.Entries, v.Files, v.Directories, v.Symlinks = 0, 0, 0, 0, 0, 0
	seen := map[uint64]bool{}
	err := sdk.Walk(ctx, v.Path, func(path string, info *client.Info, err error) error {
		if err != nil || path == v.Path {
			return err
		}
		switch v.Entries++; info.Type() {
		case fs.ModeDir:
			v.Directories++
		case fs.ModeSymlink:
			v.Symlinks++
		default:
			if v.Files++; !seen[info.Inode()] {
				seen[info.Inode()] = true
				v.UsedBytes += info.StoredBytes()
				v.FileBytes += info.Size()
			}
		}
		return nil
	})
	return v, err
}

// wantUsageCounted compares the usage of every volume with a fresh count. Nothing may change meanwhile.
func wantUsageCounted(t testing.TB, sdk *client.Client) {
	t.Helper()
	volumes, err := sdk.Volumes(t.Context())
	must(t, err)
	for _, v := range volumes {
		counted, err := recount(t.Context(), sdk, v)
		if must(t, err); !reflect.DeepEqual(counted, v) {
			t.Errorf("the usage is\n%+v, and a walk counts\n%+v", v, counted)
		}
	}
}

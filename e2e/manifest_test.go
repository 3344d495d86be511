//go:build linux

package e2e

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/flatdfs/flatdfs/client"
)

// manifest describes a tree by all that a format stores. Fixtures hold such text, so that of a format never changes.
func manifest(t testing.TB, sdk *client.Client, root string, format int) string {
	var lines strings.Builder
	must(t, sdk.Walk(t.Context(), root, func(path string, info *client.Info, err error) error {
		var data []byte
		if err == nil && info.Mode().IsRegular() {
			data, err = sdk.ReadFile(t.Context(), path)
		}
		if err != nil {
			return err
		}
		uid, gid := info.Owner()
		fmt.Fprintf(&lines, "%q %v %d:%d %d %d %d %q %x",
			path, info.Mode(), uid, gid, info.Size(), info.ModTime().UnixNano(),
			info.Version(), info.LinkTarget(), sha256.Sum256(data))
		if format >= 2 {
			lines.WriteString(describeFormat2(t, sdk, path, info))
		}
		return lines.WriteByte('\n')
	}))
	return lines.String()
}

func describeFormat2(t testing.TB, sdk *client.Client, path string, info *client.Info) string {
	major, minor := info.Device()
	text := fmt.Sprintf(" inode %d links %d stored %d atime %d ctime %d device %d:%d", info.Inode(), info.Links(),
		info.StoredBytes(), info.AccessTime().UnixNano(), info.ChangeTime().UnixNano(), major, minor)
	if info.HasXattrs() {
		xattrs, err := sdk.Xattrs(t.Context(), path)
		must(t, err)
		for _, name := range slices.Sorted(maps.Keys(xattrs)) {
			text += fmt.Sprintf(" xattr %q %x", name, sha256.Sum256(xattrs[name]))
		}
	}
	if info.IsVolume() {
		v, err := sdk.VolumeOf(t.Context(), path)
		must(t, err)
		text += fmt.Sprintf(" volume quota %d max-files %d used %d size %d files %d directories %d symlinks %d",
			v.QuotaBytes, v.MaxFiles, v.UsedBytes, v.FileBytes, v.Files, v.Directories, v.Symlinks)
		if v.TrashSeconds > 0 {
			text += fmt.Sprint(" trash ", v.TrashSeconds, " weekly ", v.Weekly, describeKept(t, sdk, path))
		}
	}
	return text
}

// describeKept leaves out the snapshots that depend on today's date.
func describeKept(t testing.TB, sdk *client.Client, volume string) (text string) {
	for entry, err := range sdk.ListTrash(t.Context(), volume) {
		must(t, err)
		text += fmt.Sprintf("\ntrashed %q %d %d", entry.Path, entry.Time.UnixNano(), entry.UsedBytes)
	}
	snapshots, err := sdk.Snapshots(t.Context(), volume)
	must(t, err)
	for _, s := range snapshots {
		if !s.Scheduled {
			text += fmt.Sprintf("\nsnapshot %d %v\n%s", s.Time.UnixNano(), s.Recursive, manifest(t, sdk, s.Path, 2))
		}
	}
	return text
}

func wantSameManifest(t testing.TB, got, want string) {
	t.Helper()
	// Each ends in an empty line, so the shorter one differs there at the latest.
	gotLines, wantLines := strings.Split(got, "\n"), strings.Split(want, "\n")
	for i := range min(len(gotLines), len(wantLines)) {
		if gotLines[i] != wantLines[i] {
			t.Fatalf("entry %d of the tree is\n%s\nand was\n%s", i, gotLines[i], wantLines[i])
		}
	}
}

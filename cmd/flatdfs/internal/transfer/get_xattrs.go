package transfer

import (
	"context"
	"os"
	"path/filepath"

	"github.com/flatdfs/flatdfs/client"
)

// hasXattrs reports whether a local entry is known to have just the wanted extended attributes.
func hasXattrs(path string, wanted xattrs) bool {
	local, err := xattrsAt(path)
	return err == nil && local.matches(wanted)
}

// getDirXattrs gives a directory the extended attributes of its source, and removes the others. This is not left to
// the publisher, so that no attributes wait in its queue, and while the directory is still writable.
func (g *getter) getDirXattrs(ctx context.Context, source *client.Info, dir *localDir) error {
	wanted, err := g.remoteXattrs(ctx, source)
	// The dot follows the top directory if the user named it by a link.
	if err != nil || dir.isNew && len(wanted) == 0 || hasXattrs(dir.path+string(filepath.Separator)+".", wanted) {
		return err
	}
	return dir.use(func(root *os.Root) error {
		f, err := root.Open(".")
		if err != nil {
			return dir.explain(".", err)
		}
		defer f.Close()
		complete, err := replaceXattrs(f, wanted)
		if err == nil && !complete {
			g.lostAttributes.add(lostXattrs, dir.path)
		}
		return dir.explain(".", err)
	})
}

func replaceXattrs(dir *os.File, wanted xattrs) (complete bool, err error) {
	old, err := xattrsOf(dir)
	if err != nil {
		return false, err
	}
	complete = true
	for name := range old.without(labelXattr) {
		if wanted.has(name) {
			continue
		}
		if err := removeXattr(dir, name); unlessRefused(err) != nil {
			return false, err
		} else if err != nil {
			complete = false
		}
	}
	// Capabilities mean nothing on a directory, so its owner does not matter.
	lost, err := setXattrs(wanted, true, func(name string, value []byte) error { return setXattr(dir, name, value) })
	return complete && len(lost) == 0, err
}

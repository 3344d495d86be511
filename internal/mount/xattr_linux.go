package mount

import (
	"strings"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// checkXattrName refuses the names whose meaning FlatDFS does not enforce, POSIX ACLs among them.
func checkXattrName(name string) error {
	for _, prefix := range []string{"user.", "trusted.", "security."} {
		if rest, ok := strings.CutPrefix(name, prefix); ok && rest == "" {
			return syscall.EINVAL
		} else if ok {
			return nil
		}
	}
	return syscall.EOPNOTSUPP
}

// setXattr sets an extended attribute or, if op has no value, removes it.
func (c *call) setXattr(id ident.Inode, op *wire.SetXattr) error {
	var n *node
	leased, err := c.leased(func() (_ bool, err error) {
		n, err = c.writable(id)
		return n != nil, err
	})
	if err != nil {
		return err
	}
	if op.NoFollow = true; !leased {
		r := &wire.Request{At: uint64(id), Op: &wire.Request_SetXattr{SetXattr: op}}
		return staleIfGone(c.change(reach{inodes: []ident.Inode{id}}, r))
	}
	var value *string
	if op.Value != nil {
		value = new(string(op.Value))
	}
	set, err := n.xattrs.With(string(op.Name), value)
	switch _, exists := n.xattrs.Get(string(op.Name)); {
	case exists && op.MustNotExist:
		return syscall.EEXIST
	case err != nil:
		return err
	case !exists && (op.MustExist || value == nil):
		return syscall.ENODATA
	}
	c.tenure.weigh(n, max(len(set)-len(n.xattrs), 0))
	n.xattrs, n.newXattrs, n.ctime = set, true, time.Now().UnixNano()
	c.tenure.changedAttrs(n)
	return nil
}

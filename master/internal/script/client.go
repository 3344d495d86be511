package script

import (
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

const fileBytes = 100

// client changes the namespace as the SDK's calls would.
type client struct {
	world    *World
	session  ident.Session
	sequence namespace.Sequence
	blocks   map[string]namespace.Extent // by file
}

// call makes a change durable at once.
func (c *client) call(do func(namespace.Change) (namespace.Outcome, error)) namespace.Outcome {
	w := c.world
	var err error
	if !w.State.HasSession(c.session) {
		c.session, err = w.State.OpenSession(namespace.Owner{}, 0)
		w.Must(err)
	}
	c.sequence++
	outcome, err := w.State.Once(namespace.Call{Session: c.session, Sequence: c.sequence, Floor: c.sequence}, 0, do)
	if err != nil {
		w.Printf("refused: %v", err)
	}
	if _, unreferenced := w.State.Cut(); w.OnUnreferenced != nil {
		w.OnUnreferenced(unreferenced)
	}
	return outcome
}

func (c *client) upload(l Line) {
	var disks []ident.Disk
	for _, name := range l.List("on") {
		disks = append(disks, c.world.Server(name).Disk)
	}
	set := c.world.State.AddSet(disks)
	granted := c.call(func(ch namespace.Change) (namespace.Outcome, error) { return ch.OpenGrant([]ident.Set{set}) })
	for i, file := range l.Words {
		block := granted.Grant + ident.Block(i)
		c.blocks[file] = namespace.Extent{BlockRef: ident.BlockRef{Block: block, Set: set, Length: fileBytes}}
		for _, name := range l.List("on") {
			c.world.Server(name).Blocks[block] = true
		}
	}
}

func (c *client) commit(l Line) {
	for _, file := range l.Words {
		contents := namespace.Contents{
			Size: fileBytes, Layout: layout.ForSize(fileBytes), Extents: []namespace.Extent{c.blocks[file]},
		}
		c.call(func(ch namespace.Change) (namespace.Outcome, error) {
			return ch.Replace(namespace.Replace{Path: file, Contents: contents})
		})
	}
}

func (c *client) disconnect(Line) { c.world.State.CloseSession(c.session) }

func (c *client) remove(l Line) {
	for _, file := range l.Words {
		c.call(func(ch namespace.Change) (none namespace.Outcome, _ error) {
			return none, ch.Remove(file, namespace.RemoveOne)
		})
	}
}

package collect

import (
	"slices"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/placement"
)

// A chunkserver keeps removed blocks only while 1/minFreeDivisor of the disk is free.
const minFreeDivisor = 8

// HandOver is an order: copy the removed blocks of a draining disk to another, so that
// open readers still find them when the first is gone. Report the outcome to HandedOver.
type HandOver struct {
	From ident.Disk
	// To is 0 if no disk has room. There is then nothing to copy, and the grace period is cut short.
	To     ident.Disk
	blocks bitmap
}

// Blocks returns those to copy. It needs no lock.
func (h HandOver) Blocks() []ident.Block { return h.blocks.sorted() }

// Draining returns the disks that may have blocks to hand over.
func (c *Collector) Draining() (disks []ident.Disk) {
	for id := range c.disks {
		if row, _ := c.state.Disk(id); row.Draining && c.health.Up(id) {
			disks = append(disks, id)
		}
	}
	slices.Sort(disks)
	return disks
}

// NextHandOver returns the order for a disk, if it has anything to hand over. It only reads the state.
func (c *Collector) NextHandOver(from ident.Disk) (h HandOver, ok bool) {
	d := c.disks[from]
	if d == nil {
		return h, false
	}
	h = HandOver{From: from, blocks: d.kept.toHandOver()}
	most := c.health.Report(from).ReclaimableBytes
	for _, m := range c.health.Members() {
		if spare := m.FreeBytes - m.CapacityBytes/minFreeDivisor; m.Health == placement.Healthy && spare > most {
			h.To, most = m.ID, spare
		}
	}
	return h, len(h.blocks) > 0
}

// HandedOver takes how many blocks were copied, and why the order was not finished, or nil.
func (c *Collector) HandedOver(h HandOver, copied int64, err error) {
	if copied > 0 || err != nil {
		c.RequestInventories() // which is how the target learns that the copies are to be deleted
	}
	if err != nil {
		return
	}
	if from := c.disks[h.From]; from != nil {
		if from.kept.handedOver == nil {
			from.kept.handedOver = bitmap{}
		}
		for word, present := range h.blocks {
			from.kept.handedOver[word] |= present
		}
	}
	if to := c.disks[h.To]; to != nil {
		for word, present := range h.blocks {
			to.kept.addWord(word, present)
		}
	}
}

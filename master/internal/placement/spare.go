package placement

import (
	"slices"

	"github.com/flatdfs/flatdfs/internal/ident"
)

// Loss is what a cluster could not do while a server is stopped.
type Loss int

const (
	// LosesNothing is also for a loss that no waiting would avoid.
	LosesNothing Loss = iota
	LosesWrites
	LosesReads
)

// Without tells what stopping some disks would cost now, that it would not once the others are back or repair is done.
func (p Policy) Without(disks []Member, sets []Set, stops func(Disk) bool) Loss {
	var writable, expected []Disk
	readable, stopping := map[ident.Disk]bool{}, map[ident.Disk]bool{}
	for _, d := range disks {
		switch {
		case stops(d.Disk):
			stopping[d.ID] = d.Health >= Leaving
		case d.Health == Healthy:
			writable, expected, readable[d.ID] = append(writable, d.Disk), append(expected, d.Disk), true
		case d.Health == Away:
			expected = append(expected, d.Disk)
		case d.Health == Leaving:
			readable[d.ID] = true
		}
	}
	onlyHere := func(set Set) bool {
		return slices.ContainsFunc(set.Disks, func(id ident.Disk) bool { return stopping[id] }) &&
			!slices.ContainsFunc(set.Disks, func(id ident.Disk) bool { return readable[id] })
	}
	switch {
	case p.Replicas > 1 && len(expected) > 0 && slices.ContainsFunc(sets, onlyHere):
		return LosesReads
	case countServers(writable) < p.MinReplicas && countServers(expected) >= p.MinReplicas:
		return LosesWrites
	default:
		return LosesNothing
	}
}

package placement

import (
	"slices"

	"github.com/flatdfs/flatdfs/internal/ident"
)

// Loss is what a cluster could not do while a server is stopped.
type Loss int

const (
	// LosesNothing means that the disks may stop now: either nothing is lost, or waiting would not avoid the loss.
	LosesNothing Loss = iota
	LosesWrites
	LosesReads
)

// Without reports what the cluster would lose if the disks that stops selects were stopped now. The leader
// uses it to delay the shutdown of a chunkserver. So it reports only a loss that waiting can avoid, because
// Away disks may come back or repair may make more copies.
//
// It returns LosesReads if the stopping disks have the only readable copies of some set. With one replica, or
// with no other disk to copy to, that cannot be avoided and does not count. It returns LosesWrites if fewer
// than MinReplicas servers would be left to write to, but enough once the Away disks are back.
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

// Package platform names what an orchestrator can tell a master, and be told.
// All of it is advice: a master works without.
package platform

import "context"

// Intent is what the orchestrator means to do with a chunkserver's disk.
type Intent int

const (
	// Unknown is for a server that the orchestrator does not run, or while it has not answered.
	Unknown Intent = iota
	// Wanted disks should be serving.
	Wanted
	// Restarting disks are on their way back.
	Restarting
	// VolumeGone disks will not come back once their server stops.
	VolumeGone
	// Retired disks belong to a server that is being removed, while others stay.
	Retired
	// ShutDown disks stop together with all others.
	ShutDown
)

// Event is something that an operator wants to hear of.
type Event struct {
	// Reason is one word in upper camel case, for programs.
	Reason  string
	Message string
	Warning bool
}

// View is what is known of the orchestrator. It answers from memory, and never waits.
type View interface {
	// Zone returns a node's zone, if that is known yet.
	Zone(node string) (zone string, known bool)
	Intent(server, device string) Intent
}

// Platform is the orchestrator.
type Platform interface {
	View
	// Refresh brings Intent up to date with the orchestrator. It gives up after a short while.
	Refresh(ctx context.Context)
	Announce(Event)
}

// None is the Platform of a cluster that is run by hand.
type None struct{}

func (None) Zone(string) (string, bool)   { return "", false }
func (None) Intent(string, string) Intent { return Unknown }
func (None) Refresh(context.Context)      {}
func (None) Announce(Event)               {}

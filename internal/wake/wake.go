// Package wake tells a loop that there is work, without waiting for it.
package wake

// Signal is the channel on which the loop waits. Any number of calls to Send between two receives wake it once.
type Signal chan struct{}

// New returns a Signal that has not been sent.
func New() Signal { return make(Signal, 1) }

// Send never blocks.
func (s Signal) Send() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Package wake tells a loop that there is work, without waiting for it.
package wake

// Signal is received from by the loop. Any number of calls to Send before that count as one.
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

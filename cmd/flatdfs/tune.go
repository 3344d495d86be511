package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync/atomic"
)

// By default, Go lets the heap double between garbage collections. A small heap through which many blocks pass is then
// collected all the time. A master's large heap wastes memory, although it has few pointers and is cheap to collect. So
// the heap may instead grow by minHeadroom bytes or by minHeadroomPercent, whichever is more.
const (
	minHeadroom        = 24 << 20
	minHeadroomPercent = 20
	// smallHeap is the size that the runtime assumes for any smaller heap.
	smallHeap = 4 << 20
)

// extraHeadroom is for a server that has a budget of memory to spare.
var extraHeadroom atomic.Uint64

// tuneGC sets the garbage collector's headroom from the size of the live heap, and arranges to run again after the next
// collection. It does nothing if the user has set GOGC.
func tuneGC() {
	if os.Getenv("GOGC") != "" {
		return
	}
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/stack:bytes"}}
	metrics.Read(samples)
	live := max(samples[0].Value.Uint64()+samples[1].Value.Uint64(), smallHeap)
	debug.SetGCPercent(int(max(100*(minHeadroom+extraHeadroom.Load())/live, minHeadroomPercent)))
	runtime.AddCleanup(new(*byte), func(struct{}) { tuneGC() }, struct{}{})
}

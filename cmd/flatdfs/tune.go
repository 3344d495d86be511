package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// Go lets the heap double between collections. That suits neither a small heap
// through which many blocks pass, which is then collected all the time, nor a
// master's large one, which has few pointers and is cheap to collect.
const (
	minHeadroom        = 24 << 20
	minHeadroomPercent = 20
	// smallHeap is the size that the runtime assumes for any smaller heap.
	smallHeap = 4 << 20
)

// tuneGC sets the collector's headroom anew after every cycle, unless the user has set GOGC.
func tuneGC() {
	if os.Getenv("GOGC") != "" {
		return
	}
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/stack:bytes"}}
	metrics.Read(samples)
	live := max(samples[0].Value.Uint64()+samples[1].Value.Uint64(), smallHeap)
	debug.SetGCPercent(int(max(100*minHeadroom/live, minHeadroomPercent)))
	runtime.AddCleanup(new(*byte), func(struct{}) { tuneGC() }, struct{}{})
}

package load

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"time"

	"github.com/flatdfs/flatdfs/internal/retry"
)

// busyTime returns the CPU time that the whole machine has used since it booted, which includes local servers and the
// kernel. It is 0 except on Linux.
func busyTime() time.Duration {
	const tick = 10 * time.Millisecond
	stat, _ := os.ReadFile("/proc/stat")
	var user, nice, system, idle, waiting, irq, softIRQ int64
	_, _ = fmt.Sscanf(string(stat), "cpu %d %d %d %d %d %d %d", &user, &nice, &system, &idle, &waiting, &irq, &softIRQ)
	return time.Duration(user+nice+system+irq+softIRQ) * tick
}

// DropPageCache flushes and empties the page cache of the whole machine.
func DropPageCache() error {
	err := exec.Command("sync").Run()
	if err == nil {
		err = os.WriteFile("/proc/sys/vm/drop_caches", []byte("3"), 0)
	}
	if err != nil {
		return fmt.Errorf("emptying the page cache needs Linux and root: %w", err)
	}
	return nil
}

// AwaitQuiet waits up to maxWait for the CPUs to become nearly idle, so that the background work of the system that ran
// last does not count against the next.
func AwaitQuiet(ctx context.Context, maxWait time.Duration) {
	const sampleTime = 500 * time.Millisecond
	for range maxWait / sampleTime {
		if before := busyTime(); retry.Sleep(ctx, sampleTime) != nil || busyTime()-before < sampleTime/4 {
			return
		}
	}
}

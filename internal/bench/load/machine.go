package load

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"time"

	"github.com/flatdfs/flatdfs/internal/retry"
)

// busyTime is the time that all processors have worked, for servers and the kernel too. It is 0 except on Linux.
func busyTime() time.Duration {
	const tick = 10 * time.Millisecond
	stat, _ := os.ReadFile("/proc/stat")
	var user, nice, system, idle, waiting, irq, softIRQ int64
	_, _ = fmt.Sscanf(string(stat), "cpu %d %d %d %d %d %d %d", &user, &nice, &system, &idle, &waiting, &irq, &softIRQ)
	return time.Duration(user+nice+system+irq+softIRQ) * tick
}

func dropPageCache() error {
	err := exec.Command("sync").Run()
	if err == nil {
		err = os.WriteFile("/proc/sys/vm/drop_caches", []byte("3"), 0)
	}
	if err != nil {
		return fmt.Errorf("emptying the page cache needs Linux and root: %w", err)
	}
	return nil
}

// awaitQuiet lets the system that ran last finish tidying up, so that the next does not pay for it.
func awaitQuiet(ctx context.Context, maxWait time.Duration) {
	const sampleTime = 500 * time.Millisecond
	for range maxWait / sampleTime {
		if before := busyTime(); retry.Sleep(ctx, sampleTime) != nil || busyTime()-before < sampleTime/4 {
			return
		}
	}
}

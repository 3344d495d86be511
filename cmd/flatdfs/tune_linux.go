package main

import (
	"os"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const timerSlack = time.Millisecond

// relaxTimers lets the kernel wake this process's timers a little late. While a
// Go program is busy its monitor thread wakes every 20 µs, and in a virtual
// machine those wake-ups cost more than the work. No request waits for a timer.
//
// It is for servers only. That thread also hands the processor on from a blocked
// system call, so a program that makes many of those, as on local files, would slow down.
func relaxTimers() {
	if _, _, errno := syscall.AllThreadsSyscall(unix.SYS_PRCTL, unix.PR_SET_TIMERSLACK, uintptr(timerSlack), 0); errno == 0 {
		return
	}
	// A build with cgo cannot do that. This way needs CAP_SYS_NICE; without it, the default stays.
	threads, _ := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		_ = os.WriteFile("/proc/"+thread.Name()+"/timerslack_ns", strconv.AppendInt(nil, int64(timerSlack), 10), 0)
	}
}

package main

import (
	"os"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const timerSlack = time.Millisecond

// relaxTimers raises the timer slack, which lets the kernel fire this process's timers a little late. While a Go
// program is busy, the runtime's monitor thread (sysmon) wakes every 20 µs, and in a virtual machine those wake-ups
// cost more than the real work. The slack delays no request, since none waits for a timer.
//
// Use it only for servers. The monitor thread also frees a processor whose thread is blocked in a system call, so a
// program that makes many blocking calls, as when copying local files, would slow down.
func relaxTimers() {
	_, _, errno := syscall.AllThreadsSyscall(unix.SYS_PRCTL, unix.PR_SET_TIMERSLACK, uintptr(timerSlack), 0)
	if errno == 0 {
		return
	}
	// AllThreadsSyscall fails in a build with cgo, so fall back to /proc. That needs CAP_SYS_NICE; without it, the
	// default slack stays.
	threads, _ := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		_ = os.WriteFile("/proc/"+thread.Name()+"/timerslack_ns", strconv.AppendInt(nil, int64(timerSlack), 10), 0)
	}
}

//go:build linux

package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

var (
	chmodCalls = []uint32{unix.SYS_FCHMOD, unix.SYS_FCHMODAT, unix.SYS_FCHMODAT2}
	chownCalls = []uint32{unix.SYS_FCHOWN, unix.SYS_FCHOWNAT}
	flushCalls = []uint32{unix.SYS_FSYNC, unix.SYS_FDATASYNC, unix.SYS_SYNCFS}
)

const (
	// failingVariable makes this test binary a wrapper, which runs its arguments with a seccomp filter.
	failingVariable = "E2E_FAILING_CALLS"
	exitNoSeccomp   = 77
)

// failingCalls is wantExit for a command in which some system calls fail, as on a
// file system that lacks them or on a broken disk. It needs no root.
func failingCalls(t testing.TB, status int, cmd *exec.Cmd, errno syscall.Errno, calls ...uint32) string {
	t.Helper()
	filter := []unix.SockFilter{{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS}} // the number of the call
	for _, call := range calls {
		filter = append(filter,
			unix.SockFilter{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: call, Jf: 1},
			unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ERRNO | uint32(errno)})
	}
	filter = append(filter, unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW})
	encoded, err := json.Marshal(filter)
	must(t, err)
	cmd.Env = append(cmd.Env, failingVariable+"="+string(encoded))
	cmd.Path, err = os.Executable()
	must(t, err)
	out, _ := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() == exitNoSeccomp {
		t.Skipf("no seccomp here: %s", out)
	}
	if cmd.ProcessState.ExitCode() != status {
		t.Fatalf("%v ended with %v, want %d:\n%.2000s", cmd.Args, cmd.ProcessState, status, out)
	}
	return string(out)
}

// init installs the filter when this binary runs as the wrapper. A seccomp filter belongs to one thread, and
// init stays on one. Filtering a thread of the test process instead would not work: that thread would have to
// end afterwards, and Pdeathsig would then kill the servers that it had started.
func init() {
	var filter []unix.SockFilter
	if json.Unmarshal([]byte(os.Getenv(failingVariable)), &filter) != nil {
		return
	}
	program := &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	_ = unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) // without it, the next call fails
	_, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, 0, uintptr(unsafe.Pointer(program)))
	if errno != 0 {
		fmt.Println(errno)
		os.Exit(exitNoSeccomp)
	}
	panic(syscall.Exec(os.Args[0], os.Args, os.Environ()))
}

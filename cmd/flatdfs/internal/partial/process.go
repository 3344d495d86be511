package partial

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strings"
	"syscall"
)

// IsRunning reports whether a process may be another run of this program.
func IsRunning(pid int) bool {
	// Compare the program's name too. After a reboot, the ID may belong to a daemon or a thread that never exits, and
	// the file would never be removed.
	if ours, theirs := procStatus("self"), procStatus(fmt.Sprint(pid)); ours != nil && theirs != nil {
		isZombie := strings.HasPrefix(theirs["State"], "Z")
		return theirs["Name"] == ours["Name"] && theirs["Tgid"] == fmt.Sprint(pid) && !isZombie
	}
	p, err := os.FindProcess(pid)
	if err != nil {
		return false
	}
	defer p.Release() //nolint:errcheck // it only frees a handle
	err = p.Signal(syscall.Signal(0))
	return err == nil || errors.Is(err, os.ErrPermission) || runtime.GOOS == "windows"
}

// procStatus returns the fields of /proc/PROCESS/status, or nil if that cannot be read, as on systems other than Linux.
func procStatus(process string) map[string]string {
	text, err := os.ReadFile("/proc/" + process + "/status")
	if err != nil {
		return nil
	}
	fields := map[string]string{}
	for line := range strings.Lines(string(text)) {
		key, value, _ := strings.Cut(line, ":")
		fields[key] = strings.TrimSpace(value)
	}
	return fields
}

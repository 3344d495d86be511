// Package partial gives temporary names to local files that are still being written, and removes such files when a
// killed process has left them behind.
package partial

import (
	"fmt"
	"hash/crc32"
	"math"
	"math/rand/v2"
	"os"
	"regexp"
	"strconv"
	"strings"
)

const (
	prefix      = ".flatdfs-"
	readDirStep = 1024
	// maxSearched limits how many entries RemoveFor looks at, so that writing one file into a huge directory stays
	// quick.
	maxSearched = 64 * readDirStep
)

// pattern matches temporary names. One holds a checksum of the final name, a random number and the writer's process ID.
// It also matches the names of release 0.1, which had no process ID, and had a separate form for backups.
var pattern = regexp.MustCompile(`^\.flatdfs-(?:[0-9a-f]{16}(?:-([0-9]+))?\.part|backup-[0-9]+)$`)

var ownPID = os.Getpid()

// Name returns a new name for a file that is to be renamed to final, in the same directory.
func Name(final string) string {
	return fmt.Sprintf("%s%08x-%d.part", prefixFor(final), rand.Uint32(), ownPID)
}

func prefixFor(final string) string {
	return fmt.Sprintf("%s%08x", prefix, crc32.ChecksumIEEE([]byte(final)))
}

// InUse reports whether name is a partial file of another process that runs on this machine.
func InUse(name string) bool {
	match := pattern.FindStringSubmatch(name)
	if match == nil {
		return false
	}
	// A name with our own process ID is not another process's. In a container, each run often gets the same ID, so a
	// killed run may have left it.
	pid, err := strconv.Atoi(match[1])
	return err == nil && pid != 0 && pid != ownPID && IsRunning(pid)
}

// RemoveAll removes the abandoned partial files in dir. Call it before writing there, or it removes this process's own
// too. The cleanup is best effort, so it reports no errors.
func RemoveAll(dir *os.Root) {
	remove(dir, math.MaxInt, func(string) bool { return true })
}

// RemoveIf is like RemoveAll, but removes only the names that are chosen.
func RemoveIf(dir *os.Root, chosen func(name string) bool) { remove(dir, math.MaxInt, chosen) }

// RemoveFor is like RemoveAll, but removes only the partial files for the given final names, and those of release 0.1.
// The others may be in use by a process on another machine, which InUse cannot see.
func RemoveFor(dir *os.Root, finals ...string) {
	wanted := map[string]bool{}
	for _, final := range finals {
		wanted[prefixFor(final)] = true
	}
	remove(dir, maxSearched, func(name string) bool {
		namesNoFile := pattern.FindStringSubmatch(name)[1] == ""
		return namesNoFile || wanted[name[:len(prefixFor(""))]]
	})
}

func remove(dir *os.Root, limit int, chosen func(name string) bool) {
	f, err := dir.Open(".")
	if err != nil {
		return
	}
	defer f.Close()
	for searched := 0; err == nil && searched < limit; searched += readDirStep {
		var names []string
		names, err = f.Readdirnames(readDirStep)
		for _, name := range names {
			if strings.HasPrefix(name, prefix) && pattern.MatchString(name) && chosen(name) && !InUse(name) {
				_ = dir.Remove(name)
			}
		}
	}
}

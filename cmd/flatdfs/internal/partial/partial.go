// Package partial names local files until they are complete, and removes those that a killed process left.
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
	// maxSearched keeps a command that writes one file quick in a huge directory.
	maxSearched = 64 * readDirStep
)

// A name holds a checksum of the final name, a random number and the writer's process ID.
// Release 0.1 wrote no process ID, and gave backups names of their own.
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
	// In a container, the killed process often had the ID that this one has.
	pid, err := strconv.Atoi(match[1])
	return err == nil && pid != 0 && pid != ownPID && isRunning(pid)
}

// RemoveAll removes the abandoned partial files in dir. Call it before writing there.
// It is a courtesy, so it reports no failure.
func RemoveAll(dir *os.Root) {
	remove(dir, math.MaxInt, func(string) bool { return true })
}

// RemoveFor is RemoveAll for only those that were to get one of the final
// names. The others may belong to a process on another machine.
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

//go:build linux

package e2e

import (
	"flag"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

var releasedFlag = flag.String("released", "",
	`run what needs the last release: "build" builds the commit in promised/release.txt, or give its binary's path`)

// releasedBinary returns the flatdfs of the last release, or skips the test.
func releasedBinary(t testing.TB) string {
	if *releasedFlag == "" {
		t.Skip("needs -released")
	}
	if *releasedFlag != "build" {
		return absolute(t, *releasedFlag)
	}
	dir, commit := t.TempDir(), strings.TrimSpace(readText(t, "../promised/release.txt"))
	archive, built := filepath.Join(dir, "source.tar"), filepath.Join(dir, "flatdfs")
	output(t, exec.Command("git", "-C", "..", "archive", "--output", archive, commit))
	output(t, exec.Command("tar", "--extract", "--file", archive, "-C", dir))
	output(t, exec.Command("go", "build", "-C", dir, "-buildvcs=false", "-o", built, "./cmd/flatdfs"))
	return built
}

package main

import (
	"cmp"
	"fmt"
	"os"
	"regexp"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"
)

// The linker sets these for a release, which may be built with no git at hand.
var version, commit string

// pseudoVersion matches the version that Go gives a commit without a tag, and captures the commit's hash.
var pseudoVersion = regexp.MustCompile(`[-.]\d{14}-([0-9a-f]{12})`)

type versionInfo struct {
	Version  string `json:"version"`
	Commit   string `json:"commit"`
	Go       string `json:"go"`
	Platform string `json:"platform"`
}

func buildVersion() versionInfo {
	v := versionInfo{
		Version: "devel", Commit: "unknown", Go: runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH,
	}
	if build, ok := debug.ReadBuildInfo(); ok {
		if build.Main.Version != "" && build.Main.Version != "(devel)" {
			v.Version = build.Main.Version
		}
		if m := pseudoVersion.FindStringSubmatch(v.Version); m != nil {
			v.Commit = m[1]
		}
		for _, s := range build.Settings {
			if s.Key == "vcs.revision" {
				v.Commit = s.Value
			}
		}
	}
	v.Version, v.Commit = cmp.Or(version, v.Version), cmp.Or(commit, v.Commit)
	return v
}

func (v versionInfo) String() string {
	return fmt.Sprintf("%s (commit %s, %s, %s)", v.Version, v.Commit, v.Go, v.Platform)
}

func newVersion() *cobra.Command {
	cmd := &cobra.Command{Use: "version", Short: "Show the version", Example: "  flatdfs version", Args: cobra.NoArgs}
	asJSON := jsonFlag[versionInfo](cmd)
	cmd.RunE = func(*cobra.Command, []string) error {
		if asJSON.on {
			return asJSON.print(os.Stdout, buildVersion())
		}
		_, err := fmt.Println("flatdfs", buildVersion())
		return err
	}
	return cmd
}

package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/health"
)

func TestTheStatusOfALargeClusterFitsAScreenAndShowsTheWorstDisks(t *testing.T) {
	s := &client.Status{Writable: true, Replicas: 3, WriteCopies: 3, UnderReplicatedBlocks: 9, PendingSets: 1}
	for i := range 1000 {
		s.Disks = append(s.Disks, client.DiskStatus{Server: fmt.Sprint("server\x1b", i), Up: i < 995, NeededBlocks: 1})
	}
	var out strings.Builder
	printHealth(&out, health.Diagnose(s))
	printSummary(&out, s)
	err := printDisks(&out, s.Disks, false)
	text := out.String()
	if err != nil || strings.Count(text, "\n") > 23 || strings.Count(text, " down\n") != 5 ||
		strings.Contains(text, "\x1b") {
		t.Errorf("%v\n%s", err, text)
	}
}

func TestTheStatusListsAFewVolumesWithTheFullestFirst(t *testing.T) {
	s := &client.Status{Writable: true, Volumes: []client.Volume{{Path: "/", UsedBytes: 1e6}}, VolumeCount: 2000}
	for i := range int64(100) {
		s.Volumes = append(s.Volumes, client.Volume{Path: fmt.Sprint("/\x1b", i), MaxFiles: 100, Entries: i})
	}
	var out strings.Builder
	printHealth(&out, health.Diagnose(s))
	err := printFullestVolumes(&out, s)
	for _, want := range []string{
		`/\x1b99 has used 99 % of its quota of files. 18 others are`, "99%   /\\x1b99\n0 B",
		"/\\x1b95\n... and 1995 more",
	} {
		if err != nil || !strings.Contains(out.String(), want) {
			t.Errorf("%v; want %q in:\n%s", err, want, &out)
		}
	}
}

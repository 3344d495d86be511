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

package main

import (
	"testing"

	"github.com/flatdfs/flatdfs/client"
)

func TestDfCountsOnlyRoomThatHasAllItsCopies(t *testing.T) {
	disk := func(server string, free int64) client.DiskStatus {
		return client.DiskStatus{Server: server, Up: true, CapacityBytes: free + 5, UsedBytes: 5}
	}
	draining := disk("d", 900)
	draining.Draining = true
	for name, c := range map[string]struct {
		disks []client.DiskStatus
		want  int64
	}{
		"equal":                 {[]client.DiskStatus{disk("a", 90), disk("b", 90), disk("c", 90), disk("d", 90)}, 120},
		"one is small":          {[]client.DiskStatus{disk("a", 900), disk("b", 900), disk("c", 10)}, 10},
		"two disks on a server": {[]client.DiskStatus{disk("a", 90), disk("a", 90), disk("b", 90), disk("c", 90)}, 90},
		"one drains":            {[]client.DiskStatus{disk("a", 90), disk("b", 90), disk("c", 90), draining}, 90},
	} {
		s := &client.Status{Writable: true, Replicas: 3, WriteCopies: 3, Disks: c.disks}
		if got := roomOf(s).AvailableBytes; got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}

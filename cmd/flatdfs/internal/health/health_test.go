package health

import (
	"strings"
	"testing"

	"github.com/flatdfs/flatdfs/client"
)

func TestEveryTroubleHasItsVerdictAndARemedy(t *testing.T) {
	type status = client.Status
	for _, c := range []struct {
		level          Level
		verdict, first string
		change         func(*status)
	}{
		{Good, "data is safe", "", func(*status) {}},
		{Good, "one copy", "", func(s *status) { s.Replicas, s.WriteCopies = 1, 1 }},
		{Good, "data is safe", "", func(s *status) { s.UsedBytes, s.Disks[0].ReclaimableBytes = 90, 20 }},
		{Good, "data is safe", "is drained", func(s *status) {
			s.Disks[0].Draining, s.Disks[0].NeededBlocks = true, 0
		}},
		{Good, "data is safe", "no file names", func(s *status) { s.Disks[0].UnaccountedBlocks = 1 }},
		{Note, "being checked", "", func(s *status) { s.UncheckedBlocks = 1 }},
		{Warning, "attention", "90 % full", func(s *status) { s.UsedBytes = 90 }},
		{Warning, "attention", "etcd has used 81 %", func(s *status) { s.EtcdUsedBytes = 81 }},
		{Warning, "attention", "etcd does not answer at e:1", func(s *status) { s.EtcdMembersDown = []string{"e:1"} }},
		{Warning, "attention", "expire", func(s *status) { s.CredentialsExpireSoon = true }},
		{Warning, "attention", "only 2 of 3", func(s *status) { s.WriteCopies = 2 }},
		{Warning, "attention", `1 disk has failed, on a\x1b.`, func(s *status) { s.Disks[0].Failure = "EIO" }},
		{Warning, "attention", "damaged", func(s *status) { s.Disks[0].DamagedBlocks = 1 }},
		{Warning, "attention", "is down", func(s *status) { s.Disks[0].Up = false }},
		{Warning, "lack a copy", "5 blocks have fewer", func(s *status) { s.UnderReplicatedBlocks = 5 }},
		{Danger, "not written", "refused: full", func(s *status) {
			s.UnderReplicatedBlocks, s.Writable, s.Problem = 5, false, "full"
		}},
		{Danger, "cannot be read", "1 block has no copy", func(s *status) {
			s.UnderReplicatedBlocks, s.UnavailableBlocks = 5, 1
		}},
		{Danger, "lost", "no good copy", func(s *status) { s.LostBlocks, s.Writable = 1, false }},
	} {
		s := &status{
			Writable: true, Replicas: 3, WriteCopies: 3, CapacityBytes: 100, EtcdLimitBytes: 100,
			Disks: []client.DiskStatus{{Server: "a\x1b", Up: true, NeededBlocks: 9}},
		}
		c.change(s)
		r := Diagnose(s)
		if r.Level != c.level || !strings.Contains(r.Verdict, c.verdict) || (len(r.Findings) == 0) != (c.first == "") ||
			c.first != "" && (!strings.Contains(r.Findings[0].Problem, c.first) || r.Findings[0].Remedy == "") {
			t.Errorf("want %v, %q and %q, got %+v", c.level, c.verdict, c.first, r)
		}
	}
}

func TestSnapshotsAreNamedWhenTheyFillTheCluster(t *testing.T) {
	for _, c := range []struct {
		used, kept int64
		named      bool
	}{{90, 20, true}, {90, 1, false}, {60, 20, false}} {
		r := Diagnose(&client.Status{
			Writable: true, Replicas: 3, WriteCopies: 3, CapacityBytes: 100, UsedBytes: c.used, SnapshotBytes: c.kept,
		})
		if named := len(r.Findings) == 2 && strings.Contains(r.Findings[1].Problem, "67 %"); named != c.named {
			t.Errorf("%+v: got %+v", c, r)
		}
	}
}

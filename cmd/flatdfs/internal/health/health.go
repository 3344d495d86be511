// Package health says what a cluster's status means, and what to do about it.
package health

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
)

// Level is how much attention something needs.
type Level int

// The levels, from the mildest.
const (
	Good Level = iota
	Note
	Warning
	Danger
)

func (l Level) String() string { return [...]string{"good", "note", "warning", "danger"}[l] }

// Report is a verdict with its reasons, the worst first.
type Report struct {
	Level    Level
	Verdict  string
	Findings []Finding
}

// Finding is something that is wrong, or worth knowing. Its text is safe for a terminal.
type Finding struct {
	Level           Level
	Problem, Remedy string
}

// nearlyFull is the used fraction of the disks, of etcd's limit or of a quota, above which there is a warning. The
// chart's alert rules use the same threshold.
const nearlyFull = 0.8

// muchKept is the share of the used space from which snapshots are named as what fills a cluster.
const muchKept = 0.1

// Diagnose turns a cluster's status into a verdict, and a list of problems with their remedies.
func Diagnose(s *client.Status) (r Report) {
	if s.Tenant {
		return diagnoseTenant(s)
	}
	r.Findings = slices.Concat(ofBlocks(s), ofDisks(s), ofServers(s), ofVolumes(s))
	slices.SortStableFunc(r.Findings, func(a, b Finding) int { return cmp.Compare(b.Level, a.Level) })
	if len(r.Findings) > 0 && r.Findings[0].Level > Note {
		r.Level = r.Findings[0].Level
	}
	switch {
	case s.CallsUnanswered:
		r.Verdict = "Files can be neither read nor written."
	case s.LostBlocks > 0:
		r.Verdict = "Some files are lost."
	case s.UnavailableBlocks > 0:
		r.Verdict = "Some files cannot be read."
	case !s.Writable:
		r.Verdict = "Files can be read, but not written."
	case s.UnderReplicatedBlocks > 0:
		r.Verdict = "Every file can be read, but some lack a copy."
	case r.Level > Good:
		r.Verdict = "The cluster works, but needs attention."
	case s.UncheckedBlocks > 0:
		r.Level, r.Verdict = Note, "No copy is known to be missing, but the disks are still being checked."
	case s.Replicas == 1:
		r.Verdict = "All is well, but with one copy the loss of a disk loses files."
	default:
		r.Verdict = fmt.Sprintf("Your data is safe: every block has %d copies.", s.Replicas)
	}
	return r
}

// diagnoseTenant claims nothing about copies, of which a tenant's status does not tell.
func diagnoseTenant(s *client.Status) Report {
	var f findings
	f.add(!s.Writable, Danger, "Writes are refused: "+s.Problem+".", "If this lasts, tell an admin of the cluster.")
	switch f = append(f, ofVolumes(s)...); {
	case !s.Writable:
		return Report{Danger, "Files cannot be written.", f}
	case len(f) > 0:
		return Report{Warning, "The cluster takes writes, but a quota needs attention.", f}
	}
	return Report{Good, "The cluster takes writes.", nil}
}

type findings []Finding

func (f *findings) add(applies bool, level Level, problem, remedy string) {
	if applies {
		*f = append(*f, Finding{level, words.Printable(problem), remedy})
	}
}

func ofBlocks(s *client.Status) (f findings) {
	have := func(n int64) string { return words.Count(n, "block has", "blocks have") }
	f.add(s.LostBlocks > 0, Danger, have(s.LostBlocks)+" no good copy.",
		"Put back any disk that was taken out. To name the files, run: flatdfs fsck")
	f.add(s.UnavailableBlocks > 0, Danger, have(s.UnavailableBlocks)+" no copy on a disk that is up.",
		"Bring back the disks that are down, and do not wipe them.")
	f.add(s.CallsUnanswered, Danger, "The leader at "+s.Leader+" answers no calls.",
		"If this lasts, restart it. A standby takes over.")
	f.add(!s.Writable && !s.CallsUnanswered, Danger,
		"Writes are refused: "+strings.TrimPrefix(s.Problem, client.ErrUnavailable.Error()+": ")+".",
		"Writes work again by themselves once that is done.")
	remedy := "Repair makes them up once the master's --repair-after has passed, if other chunkservers have room."
	if s.PendingSets > 0 {
		remedy = "Repair is under way. Touch no other disk until it has ended."
	} else if s.WriteCopies < s.Replicas {
		remedy = fmt.Sprintf("Repair needs %d chunkservers that are up and have room.", s.Replicas)
	}
	f.add(s.UnderReplicatedBlocks > s.UnavailableBlocks, Warning,
		fmt.Sprintf("%s fewer than %d copies.", have(s.UnderReplicatedBlocks), s.Replicas), remedy)
	f.add(s.Writable && s.WriteCopies < s.Replicas, Warning,
		fmt.Sprintf("New blocks get only %d of %d copies.", s.WriteCopies, s.Replicas), "Start more chunkservers.")
	return f
}

func ofDisks(s *client.Status) (f findings) {
	const named = 3
	add := func(level Level, one, many, remedy string, applies func(client.DiskStatus) bool) {
		var servers []string
		var disks int64
		for _, d := range s.Disks {
			if applies(d) {
				servers, disks = append(servers, d.Server), disks+1
			}
		}
		if servers = slices.Compact(servers); len(servers) > named {
			servers = append(servers[:named], "others")
		}
		subject := words.Count(disks, "disk "+one, "disks "+many)
		f.add(disks > 0, level, fmt.Sprintf("%s, on %s.", subject, strings.Join(servers, ", ")), remedy)
	}
	remedy := "Start the chunkserver again, or give it a new disk."
	if s.UnavailableBlocks > 0 {
		remedy = "Start the chunkserver again, with the disks that it had."
	}
	add(Warning, "is down", "are down", remedy,
		func(d client.DiskStatus) bool { return !d.Up && d.NeededBlocks > 0 })
	add(Warning, "has failed", "have failed",
		"Its blocks are copied to other chunkservers, if there are enough. Replace the disk.",
		func(d client.DiskStatus) bool { return d.Up && d.Failure != "" })
	add(Warning, "lacks blocks that were stored on it", "lack blocks that were stored on them",
		"If it is an older copy of the disk, put the newest back. Otherwise repair makes them up from other copies.",
		func(d client.DiskStatus) bool { return d.Up && d.Outdated })
	for _, d := range s.RefusedDisks[:min(len(s.RefusedDisks), named)] {
		f.add(true, Warning, fmt.Sprintf("%s of %s is refused as disk %s.", d.Device, d.Server, d.ID),
			words.Printable(sentence(d.Reason)))
	}
	add(Warning, "has damaged blocks", "have damaged blocks",
		"They are replaced from other copies. If it happens again, replace the disk.",
		func(d client.DiskStatus) bool { return d.Up && d.DamagedBlocks > 0 })
	add(Note, "keeps blocks that no file names", "keep blocks that no file names",
		"Unless a newer backup will be restored, run: flatdfs fsck --collect-unaccounted",
		func(d client.DiskStatus) bool { return d.Up && d.UnaccountedBlocks > 0 })
	add(Note, "is drained", "are drained", "Stop the chunkserver, or remove the disk.",
		func(d client.DiskStatus) bool { return d.Up && d.Draining && d.NeededBlocks == 0 })
	return f
}

func sentence(text string) string {
	first := min(len(text), 1)
	return strings.ToUpper(text[:first]) + text[first:] + "."
}

func ofServers(s *client.Status) (f findings) {
	needed := s.UsedBytes
	for _, d := range s.Disks {
		if d.Up {
			needed -= d.ReclaimableBytes
		}
	}
	disks, etcd := Share(needed, s.CapacityBytes), Share(s.EtcdUsedBytes, s.EtcdLimitBytes)
	f.add(disks > nearlyFull, Warning, fmt.Sprintf("The disks are %.0f %% full.", 100*disks),
		"Add a chunkserver, enlarge the devices, or remove files.")
	kept := Share(s.SnapshotBytes*int64(s.Replicas), needed)
	f.add((disks > nearlyFull || strings.Contains(s.Problem, syscall.ENOSPC.Error())) && kept > muchKept, Warning,
		fmt.Sprintf("Snapshots keep %s of removed and overwritten data, which is %.0f %% of the space in use.",
			words.Bytes(s.SnapshotBytes), 100*min(kept, 1)),
		"They never give way. To see what removing each would free, run: flatdfs snapshot ls VOLUME")
	f.add(etcd > nearlyFull, Warning, fmt.Sprintf("etcd has used %.0f %% of the room for names.", 100*etcd),
		"Remove files, or raise its --quota.")
	f.add(s.EtcdQuotaIsGuess, Note, "etcd does not tell its quota, so "+words.Bytes(s.EtcdQuotaBytes)+" is a guess.",
		"Give the masters its --quota-backend-bytes as --etcd-quota.")
	f.add(len(s.EtcdMembersDown) > 0, Warning, "etcd does not answer at "+strings.Join(s.EtcdMembersDown, ", ")+".",
		"Start it again. Service stops when most of its members are down.")
	f.add(s.CredentialsExpireSoon, Warning,
		"The servers' credentials expire on "+s.CredentialsExpire.Format(time.DateOnly)+".",
		"Renew them with: flatdfs certs")
	f.add(s.FormatHeldBecause != "", Note,
		fmt.Sprintf("The namespace is held in format %d, without volumes, clones or hard links.", s.Format),
		words.Printable(sentence(s.FormatHeldBecause)))
	return f
}

// Share returns part divided by whole, or 0 if whole is 0.
func Share(part, whole int64) float64 {
	if whole == 0 {
		return 0
	}
	return float64(part) / float64(whole)
}

// Disk returns how much attention a disk needs, and its state in words.
func Disk(d client.DiskStatus) (Level, string) {
	level, states := Good, []string{"up"}
	if !d.Up {
		level, states[0] = Danger, "down"
	} else if d.Failure != "" {
		level, states[0] = Danger, words.Printable(d.Failure)
	}
	also := func(applies bool, l Level, state string) {
		if applies {
			level, states = max(level, l), append(states, state)
		}
	}
	also(d.Draining && d.NeededBlocks == 0, Note, "drained, safe to remove")
	also(d.Draining && d.NeededBlocks > 0, Note, "draining, "+words.Count(d.NeededBlocks, "block", "blocks")+" left")
	also(d.Up && d.Outdated, Warning, "outdated")
	also(d.Up && d.DamagedBlocks > 0, Warning, words.Count(d.DamagedBlocks, "damaged block", "damaged blocks"))
	also(d.Up && d.UnaccountedBlocks > 0, Note,
		words.Count(d.UnaccountedBlocks, "unaccounted block", "unaccounted blocks"))
	return level, strings.Join(states, ", ")
}

// WorstFirst returns a sorted copy of disks, with those that need the most attention first.
func WorstFirst(disks []client.DiskStatus) []client.DiskStatus {
	level := func(d client.DiskStatus) Level { l, _ := Disk(d); return l }
	return slices.SortedStableFunc(slices.Values(disks), func(a, b client.DiskStatus) int {
		return cmp.Compare(level(b), level(a))
	})
}

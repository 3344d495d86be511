package placement

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"syscall"
	"testing"

	"pgregory.net/rapid"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
)

func TestCopiesAreOnDifferentServersAndSpreadOverZones(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		policy := Policy{Replicas: rapid.IntRange(1, 5).Draw(t, "replicas")}
		policy.MinReplicas = policy.Replicas/2 + 1
		servers, zones := rapid.IntRange(0, 8).Draw(t, "servers"), rapid.IntRange(1, 4).Draw(t, "zones")
		var up []Disk
		for s := range servers {
			for range rapid.IntRange(1, 3).Draw(t, "disks") {
				up = append(up, Disk{
					ID: ident.Disk(len(up)), Server: fmt.Sprint(s), Zone: fmt.Sprint(s % zones), FreeBytes: 1 << 30,
				})
			}
		}
		plan, err := policy.Plan(up, rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0)))
		if refused := errors.Is(err, fserr.ErrUnavailable); refused != (servers < policy.MinReplicas) {
			t.Fatalf("with %d servers: %v", servers, err)
		}
		for _, head := range plan.Heads(4) {
			members := plan.Members(head)
			onServer, inZone := map[string]bool{}, map[string]bool{}
			for _, id := range members {
				onServer[up[id].Server], inZone[up[id].Zone] = true, true
			}
			copies := min(policy.Replicas, servers)
			if len(onServer) != copies || len(inZone) != min(copies, zones) || !plan.Allows(members) {
				t.Fatalf("set %v is on %v in %v", members, onServer, inZone)
			}
		}
	})
}

func TestAFullServerIsNoReasonForFewerCopies(t *testing.T) {
	up := []Disk{{1, "a", "", "", 1 << 30}, {2, "b", "", "", 1 << 30}, {3, "c", "", "", 1 << 10}}
	if _, err := (Policy{3, 2}).Plan(up, rand.New(rand.NewPCG(1, 1))); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("got %v", err)
	}
}

package health

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
)

// HasQuota reports whether a volume itself limits bytes or files.
func HasQuota(v client.Volume) bool { return v.QuotaBytes > 0 || v.MaxFiles > 0 }

// IsClaimedOrMounted reports whether there is anything to say of who uses a volume.
func IsClaimedOrMounted(v client.Volume) bool { return v.Claim != "" || len(v.MountedOn) > 0 }

// Fullness returns the used share of the quota that a volume is nearest to. It is 0 without one, and may exceed 1.
func Fullness(v client.Volume) float64 {
	return max(Share(v.UsedBytes, v.QuotaBytes), Share(v.Entries, v.MaxFiles))
}

// Percent is Fullness in percent. It is rounded down, so 100 means full.
func Percent(v client.Volume) int64 {
	return int64(max(Share(100*v.UsedBytes, v.QuotaBytes), Share(100*v.Entries, v.MaxFiles)))
}

// FullestFirst returns up to limit volumes: those nearest to a quota, and then the largest.
func FullestFirst(volumes []client.Volume, limit int) []client.Volume {
	return slices.SortedStableFunc(slices.Values(volumes), func(a, b client.Volume) int {
		return cmp.Or(cmp.Compare(Fullness(b), Fullness(a)), cmp.Compare(b.UsedBytes, a.UsedBytes))
	})[:min(len(volumes), limit)]
}

func ofVolumes(s *client.Status) (f findings) {
	full := slices.DeleteFunc(FullestFirst(s.Volumes, len(s.Volumes)), func(v client.Volume) bool {
		return Fullness(v) <= nearlyFull
	})
	if len(full) == 0 {
		return nil
	}
	v, what, flag := full[0], "bytes", "--quota"
	if Fullness(v) != Share(v.UsedBytes, v.QuotaBytes) {
		what, flag = "files", "--max-files"
	}
	problem := fmt.Sprintf("The volume %s has used %d %% of its quota of %s.", v.Path, Percent(v), what)
	if others := int64(len(full) - 1); others > 0 {
		problem += fmt.Sprintf(" %s nearly full too.", words.Count(others, "other is", "others are"))
	}
	remedy := "Remove files, or raise it with: flatdfs volume set " + flag
	if s.Tenant {
		remedy = "Remove files, or ask an admin to raise it."
	}
	f.add(true, Warning, problem, remedy)
	return f
}

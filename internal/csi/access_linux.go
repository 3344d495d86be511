package csi

import (
	"regexp"
	"strconv"
	"strings"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// access is how a volume is to be mounted.
type access struct {
	readOnly, syncClose bool
	// onePod is set for ReadWriteOncePod.
	onePod bool
	// options are those of mount.Config.
	options []string
	// group is the pod's fsGroup, or -1.
	group int
}

func invalid(format string, args ...any) error {
	return status.Errorf(codes.InvalidArgument, format, args...)
}

// require takes the names and values of fields, in turns.
func require(fields ...string) error {
	for i := 0; i < len(fields); i += 2 {
		if fields[i+1] == "" {
			return invalid("the call has no %s", fields[i])
		}
	}
	return nil
}

var (
	// One flag may hold several options, and SELinux's has commas within its quotes.
	optionPattern  = regexp.MustCompile(`(?:"[^"]*"|[^,])+`)
	contextPattern = regexp.MustCompile(`^context=("[\w.:,-]+"|[\w.:-]+)$`)
)

func parseAccess(c *spec.VolumeCapability) (access, error) {
	a := access{group: -1}
	switch c.GetAccessMode().GetMode() {
	case spec.VolumeCapability_AccessMode_UNKNOWN:
		return a, invalid("the call has no volume capability with an access mode")
	case spec.VolumeCapability_AccessMode_SINGLE_NODE_READER_ONLY,
		spec.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY:
		a.readOnly = true
	case spec.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER:
		a.onePod = true
	default:
	}
	if c.GetMount() == nil {
		return a, invalid("FlatDFS offers file systems, not block devices; give the claim volumeMode: Filesystem")
	}
	for _, option := range optionPattern.FindAllString(strings.Join(c.GetMount().MountFlags, ","), -1) {
		switch option {
		case "ro":
			a.readOnly = true
		case "sync-close":
			a.syncClose = true
		case "rw", "nosuid", "nodev", "noatime":
		case "suid", "dev", "noexec":
			a.options = append(a.options, option)
		default:
			if !contextPattern.MatchString(option) {
				return a, invalid("there is no mount option %q; use ro, sync-close, suid, dev or noexec", option)
			}
			a.options = append(a.options, option)
		}
	}
	if text := c.GetMount().VolumeMountGroup; text != "" {
		group, err := strconv.ParseUint(text, 10, 31)
		if a.group = int(group); err != nil {
			return a, invalid("the group must be a number, not %q", text)
		}
	}
	return a, nil
}

func checkAccesses(all []*spec.VolumeCapability) error {
	if len(all) == 0 {
		return invalid("the call has no volume capability")
	}
	for _, c := range all {
		if _, err := parseAccess(c); err != nil {
			return err
		}
	}
	return nil
}

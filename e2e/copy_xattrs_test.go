//go:build linux

package e2e

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/flatdfs/flatdfs/client"
)

func plantXattr(t *testing.T, path, name, value string) {
	t.Helper()
	if err := unix.Lsetxattr(path, name, []byte(value), 0); err != nil {
		t.Skipf("cannot set %s here: %v", name, err)
	}
}

const noXattr = "(none)"

func wantXattr(t *testing.T, path, name, want string) {
	t.Helper()
	got, buf := noXattr, make([]byte, 64<<10)
	if n, err := unix.Lgetxattr(path, name, buf); !errors.Is(err, unix.ENODATA) {
		must(t, err)
		got = string(buf[:n])
	}
	if got != want {
		t.Errorf("%s of %s is %q, want %q", name, path, got, want)
	}
}

func TestXattrsTravelBothWays(t *testing.T) {
	c, source, copied := copyCluster(t)
	sdk := c.dial()
	plantFile(t, source, "dir/small", "x")
	plantFile(t, source, "large", strings.Repeat("x", 3<<20))
	names := []string{".", "dir", "dir/small", "large"}
	// Both targets are named by links, which the attributes of the top directory must go through.
	must(t, sdk.Mkdir(t.Context(), "/real", 0o755))
	must(t, sdk.Symlink(t.Context(), "real", "/tree"))
	must(t, os.Mkdir(copied, 0o755))
	must(t, os.Symlink(copied, copied+"-link"))
	var first client.Version
	for _, value := range []string{"one", strings.Repeat("\x00\xff", 500), "", noXattr, "last"} {
		for _, name := range names {
			if path := filepath.Join(source, name); value == noXattr {
				must(t, unix.Removexattr(path, "user.a"))
			} else {
				plantXattr(t, path, "user.a", value)
			}
		}
		c.run("put", "-r", source, "/tree")
		c.run("get", "-r", "/tree", copied+"-link")
		for _, name := range names {
			wantXattr(t, filepath.Join(copied, name), "user.a", value)
		}
		sameTrees(t, source, copied)
		if version := remoteStat(t, sdk, "/tree/large").Version(); first == 0 {
			first = version
		} else if version != first {
			t.Error("the bytes were uploaded again")
		}
		if out := c.run("put", "-r", "-n", source, "/tree") + c.run("get", "-r", "-n", "/tree", copied); out != "" {
			t.Errorf("a second run would make changes:\n%s", out)
		}
	}

	alone := filepath.Join(copied, "alone")
	must(t, sdk.Symlink(t.Context(), "tree/large", "/link"))
	c.run("get", "/link", alone)
	wantXattr(t, alone, "user.a", "last")
	c.run("put", plantFile(t, source, "plain", "x"), "/tree/large")
	if remoteStat(t, sdk, "/tree/large").HasXattrs() {
		t.Error("a file has inherited the attributes of the one that it replaced")
	}
}

func TestXattrsOfLinksAndSpecialFilesTravel(t *testing.T) {
	c, source, copied := copyCluster(t)
	plantFile(t, source, "file", "x")
	must(t, os.Symlink("file", filepath.Join(source, "link")))
	must(t, unix.Mkfifo(filepath.Join(source, "fifo"), 0o600))
	for _, value := range []string{"one", "two"} {
		plantXattr(t, filepath.Join(source, "link"), "trusted.a", value)
		plantXattr(t, filepath.Join(source, "fifo"), "trusted.a", value)
		c.run("put", "-r", source, "/tree")
		c.run("get", "-r", "/tree", copied)
		for name, want := range map[string]string{"link": value, "fifo": value, "file": noXattr} {
			wantXattr(t, filepath.Join(copied, name), "trusted.a", want)
		}
	}
}

func TestBytesArriveOnATargetThatRefusesXattrs(t *testing.T) {
	c, _, copied := copyCluster(t)
	attrs := client.WithXattrs(map[string][]byte{"user.a": []byte("one")})
	must(t, c.dial().WriteFile(t.Context(), "/tree/f", []byte("bytes"), attrs))
	get := func() string {
		return failingCalls(t, 0, c.command("get", "-r", "/tree", copied), unix.EOPNOTSUPP,
			unix.SYS_FSETXATTR, unix.SYS_FLISTXATTR, unix.SYS_LLISTXATTR)
	}
	wantIn(t, get(), "could not keep the extended attributes of")
	wantIn(t, readText(t, filepath.Join(copied, "f")), "bytes")
	before := localStat(t, copied, "f").Ino
	if get(); localStat(t, copied, "f").Ino != before {
		t.Error("the file was copied again")
	}
}

func TestCapabilitiesNeverPassToAnotherOwnerOrOtherBytes(t *testing.T) {
	const (
		name = "security.capability"
		// Revision 2, with CAP_NET_BIND_SERVICE permitted.
		value = "\x00\x00\x00\x02\x00\x04\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00"
	)
	c, source, copied := copyCluster(t)
	program := plantFile(t, source, "program", "x")
	if os.Chown(program, 200, 1101) != nil {
		t.Skip("needs root")
	}
	plantXattr(t, program, name, value)
	c.run("put", "-r", source, "/tree")
	out := failingCalls(t, 0, c.command("get", "-r", "/tree", copied), unix.EPERM, chownCalls...)
	wantIn(t, out, "the capabilities, for want of the owner,")
	wantXattr(t, filepath.Join(copied, "program"), name, noXattr)

	c.run("get", "-r", "/tree", copied)
	wantXattr(t, filepath.Join(copied, "program"), name, value)

	c.run("put", "-", "/tree/program")
	if remoteStat(t, c.dial(), "/tree/program").HasXattrs() {
		t.Error("standard input was stored with capabilities")
	}
}

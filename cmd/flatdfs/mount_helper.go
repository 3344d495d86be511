package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// mountHelperName is that of a link to this program, which mount(8) runs for the type flatdfs.
const mountHelperName = "mount.flatdfs"

// ignoredOptions are for mount(8) itself, or ask for what a mount does anyway.
var ignoredOptions = []string{
	"", "defaults", "rw", "auto", "noauto", "_netdev", "nofail", "user", "users", "nouser",
	"exec", "suid", "nosuid", "dev", "nodev", "async", "noatime", "nodiratime", "relatime",
}

// helperArgs turns the arguments that mount(8) passes, MASTERS[:/ROOT] FOLDER -o OPTIONS, into those of
// flatdfs mount. An option is one of that command's flags, or log=FILE. With -f, nothing is to be mounted.
func helperArgs(given []string) (args []string, log string, fake bool, err error) {
	var places, options []string
	for i := 0; i < len(given); i++ {
		switch arg := given[i]; {
		case arg == "-o" && i+1 < len(given):
			i++
			options = append(options, strings.Split(given[i], ",")...)
		case strings.HasPrefix(arg, "-"):
			fake = fake || strings.Contains(arg, "f")
		default:
			places = append(places, arg)
		}
	}
	if len(places) != 2 {
		return nil, "", false, errors.New("usage: mount -t flatdfs [-o OPTIONS] MASTERS[:/ROOT] FOLDER")
	}
	masters, root, _ := strings.Cut(places[0], ":/")
	args = []string{"mount", "--master=" + masters, "--root=/" + root}
	// For any file system in /etc/fstab these are on by default, so mount(8) passes only their opposites.
	for _, name := range []string{"suid", "dev"} {
		if !slices.Contains(options, "no"+name) {
			args = append(args, "--options="+name)
		}
	}
	for _, option := range options {
		name, value, _ := strings.Cut(option, "=")
		switch flag := strings.ReplaceAll(name, "_", "-"); {
		case slices.Contains(ignoredOptions, name) || strings.HasPrefix(name, "x-"):
		case name == "ro":
			args = append(args, "--read-only")
		case name == "remount":
			return nil, "", false, errors.New("a mount's options cannot be changed; unmount it, and mount it again")
		case name == "log":
			log = value
		case name == "noexec":
			args = append(args, "--options=noexec")
		case flag == "certs" || newMount().Flags().Lookup(flag) != nil:
			args = append(args, "--"+flag+option[len(name):])
		default:
			return nil, "", false, fmt.Errorf("unknown option %q; those of flatdfs mount --help work here too", name)
		}
	}
	return append(args, "--", places[1]), log, fake, nil
}

package main

import (
	"strings"
	"testing"
)

func TestTheLinesOfFstabBecomeFlags(t *testing.T) {
	for given, want := range map[string]string{
		"a:7400 /mnt": "mount --master=a:7400 --root=/ --options=suid --options=dev -- /mnt",
		"a:1,[::1]:2:/x:/y /mnt -n -o ro,_netdev,x-systemd.automount,allow_other,cache=1G,certs=/c,nodev,log=/l": "" +
			"mount --master=a:1,[::1]:2 --root=/x:/y --options=suid --read-only " +
			"--allow-other --cache=1G --certs=/c -- /mnt",
		"a:7400 /mnt -o frobnicate": `unknown option "frobnicate"`,
		"/mnt":                      "usage",
	} {
		args, _, _, err := helperArgs(strings.Fields(given))
		if got := strings.Join(args, " "); got != want && (err == nil || !strings.HasPrefix(err.Error(), want)) {
			t.Errorf("%s gives %q, %v", given, got, err)
		}
	}
}

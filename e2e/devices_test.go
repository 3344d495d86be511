//go:build linux

package e2e

import (
	"encoding/json"
	"flag"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

var useDevices = flag.Bool("devices", false,
	"test the measurements on loop devices (needs root, losetup and mkfs.ext4)")

func TestMeasurementsRunAndSpareADeviceWithData(t *testing.T) {
	if !*useDevices {
		t.Skip("needs root; run with -devices")
	}
	dir := t.TempDir()
	image := filepath.Join(dir, "image")
	shell(t, "truncate -s 1200M %s", image)
	device := strings.TrimSpace(output(t, exec.Command("losetup", "--find", "--show", image)))
	t.Cleanup(func() { shell(t, "losetup --detach %s", device) })
	bench := func() *exec.Cmd {
		return command(t, "", "bench", "store", "--device", device, "--systems", "flatlfs,ext4",
			"--data", "64MiB", "--duration", "50ms", "--iops", "5000", "--runs", "1", "--json")
	}

	var store struct {
		Results []struct {
			Rate float64 `json:"blocks_per_second"`
		}
	}
	must(t, json.Unmarshal([]byte(output(t, bench())), &store))
	for _, r := range store.Results {
		if r.Rate <= 0 || len(store.Results) != 20 {
			t.Fatalf("%+v", store)
		}
	}

	output(t, command(t, "", "disk", "format", device)) // which works only if it was left blank
	before := output(t, command(t, "", "disk", "inspect", device))
	refusal, err := bench().CombinedOutput()
	wantIn(t, string(refusal), "left untouched")
	if err == nil || output(t, command(t, "", "disk", "inspect", device)) != before {
		t.Error("a device with data was used")
	}

	var wear struct {
		Systems []struct {
			System   string
			InFlight int     `json:"in_flight"`
			Measured float64 `json:"measured_bytes"`
		}
	}
	measured := output(t, command(t, "", "wear", "--size", "4KiB", "--measure", "--dir", dir, "--json"))
	must(t, json.Unmarshal([]byte(measured), &wear))
	for _, row := range wear.Systems {
		if row.Measured < 4096 || row.System == "FlatLFS" && row.Measured > 12<<10 {
			t.Errorf("%+v", row)
		}
	}
}

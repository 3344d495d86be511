//go:build linux

package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/flatdfs/flatdfs/client"
)

// oldCLI is the command line of the last release, and so also its SDK.
type oldCLI struct {
	*cluster
	binary string
}

// try returns the standard output of a command. Its error has the rest.
func (o oldCLI) try(stdin []byte, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(o.t.Context(), time.Minute)
	defer cancel()
	var stderr strings.Builder
	cmd, like := exec.CommandContext(ctx, o.binary, args...), o.command()
	cmd.Env, cmd.SysProcAttr, cmd.Stdin, cmd.Stderr = like.Env, like.SysProcAttr, bytes.NewReader(stdin), &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("the old flatdfs %v: %w\n%s", args, err, &stderr)
	}
	return string(out), err
}

func (o oldCLI) run(args ...string) string {
	o.t.Helper()
	out, err := o.try(nil, args...)
	must(o.t, err)
	return out
}

func (o oldCLI) check(name string, want []byte) error {
	got, err := o.try(nil, "cat", name)
	if err == nil && got != string(want) {
		err = errors.New(name + " differs")
	}
	return err
}

// startLoad runs short commands over and over, and one upload whose session lasts until verify is called.
func (o oldCLI) startLoad() (verify func()) {
	upload, stderr := o.command("put", "-", "/old/upload"), new(strings.Builder)
	upload.Path, upload.Stderr = o.binary, stderr
	pipe, err := upload.StdinPipe()
	must(o.t, errors.Join(err, upload.Start()))
	var uploaded []byte
	var rounds int64
	stop := bystander(o.t, 300*time.Millisecond, func() error {
		rounds++
		name, part := fmt.Sprint("/old/", rounds), bytes.Repeat(fmt.Appendf(nil, "%8d", rounds), 40_000)
		uploaded = append(uploaded, part...)
		_, err := pipe.Write(part)
		for _, args := range [][]string{
			{"put", "-", "/old/new"}, {"mv", "/old/new", name}, {"ls", "-l", "/old"},
			{"mkdir", "/old/dir"}, {"rm", "-r", "/old/dir"},
		} {
			if err == nil {
				_, err = o.try(payload(rounds), args...)
			}
		}
		return errors.Join(err, o.check(name, payload(rounds)))
	})
	return func() {
		stop()
		if err := errors.Join(pipe.Close(), upload.Wait()); err != nil {
			o.t.Fatalf("the upload that spanned the upgrade: %v\n%s", err, stderr)
		}
		must(o.t, o.check("/old/upload", uploaded))
		sdk := o.dial()
		for n := int64(1); n <= rounds; n++ {
			if data, err := sdk.ReadFile(o.t.Context(), fmt.Sprint("/old/", n)); !bytes.Equal(data, payload(n)) {
				o.t.Errorf("file %d of the old command line is lost or changed: %v", n, err)
			}
		}
		o.t.Log(rounds, "rounds of the old command line were checked")
	}
}

// checkAgainstFormat2 runs the old commands on a volume that holds each new kind of entry.
func (o oldCLI) checkAgainstFormat2(sdk *client.Client) {
	t, ctx := o.t, o.t.Context()
	must(t, errors.Join(
		sdk.CreateVolume(ctx, "/v", client.WithQuota(1000)),
		sdk.WriteFile(ctx, "/v/file", []byte("first"), client.WithXattrs(map[string][]byte{"user.a": {1}})),
		sdk.Link(ctx, "/v/file", "/v/link"),
		sdk.Clone(ctx, "/v/file", "/v/clone"),
		sdk.Mknod(ctx, "/v/fifo", fs.ModeNamedPipe|0o644, 0, 0),
		sdk.Mknod(ctx, "/v/device", fs.ModeDevice|fs.ModeCharDevice|0o644, 1, 3),
	))
	for _, name := range []string{"file", "link", "clone", "fifo", "device"} {
		wantIn(t, o.run("ls", "-l", "/v"), name)
		wantIn(t, o.run("stat", "/v/"+name), name)
	}
	wantIn(t, o.run("du", "/v"), "15 B")
	wantIn(t, o.run("status"), o.chunkservers[0].address)
	o.run("fsck", "--deep")

	local := target(t)
	o.run("get", "-r", "/v", local)
	for name, want := range map[string]string{"file": "first", "link": "first", "fifo": "", "device": ""} {
		info, err := os.Lstat(filepath.Join(local, name))
		if must(t, err); !info.Mode().IsRegular() || readText(t, filepath.Join(local, name)) != want {
			t.Errorf("get made %s a %v of %d bytes", name, info.Mode(), info.Size())
		}
	}
	o.run("put", "-r", local, "/back")
	must(t, o.check("/back/link", []byte("first")))

	_, err := o.try([]byte("second"), "put", "-", "/v/link")
	must(t, errors.Join(err, o.check("/v/file", []byte("second")), o.check("/v/clone", []byte("first"))))
	before := manifest(t, sdk, "/v", 2)
	for _, refused := range []struct {
		args []string
		why  string
	}{
		{[]string{"put", "-", "/v/file"}, "quota"},
		{[]string{"mv", "/v/file", "/outside"}, "volume"},
		{[]string{"rm", "-r", "/v"}, "volume"},
	} {
		_, err := o.try(make([]byte, 1001), refused.args...)
		if t.Log(err); err == nil || !strings.Contains(err.Error(), refused.why) {
			t.Errorf("%v: %v; want a refusal that names the %s", refused.args, err, refused.why)
		}
	}
	wantSameManifest(t, manifest(t, sdk, "/v", 2), before)

	o.run("rm", "/v/file", "/v/fifo", "/v/device", "/v/clone")
	must(t, o.check("/v/link", []byte("second")))
	wantUsageCounted(t, sdk)
}

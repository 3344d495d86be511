//go:build unix

package main

import (
	"context"
	"io/fs"
	"regexp"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/internal/creds"
)

// eventually ARGS... runs flatdfs until it succeeds.
func scriptEventually(ts *testscript.TestScript, _ bool, args []string) {
	for began := time.Now(); ts.Exec("flatdfs", args...) != nil; time.Sleep(100 * time.Millisecond) {
		if time.Since(began) > time.Minute {
			ts.Fatalf("it still fails after a minute")
		}
	}
}

// differs FIELD FILE checks that a JSON field has one value in stdout and another in FILE.
func scriptDiffers(ts *testscript.TestScript, _ bool, args []string) {
	field := regexp.MustCompile(`"` + args[0] + `": .*`)
	now, before := field.FindString(ts.ReadFile("stdout")), field.FindString(ts.ReadFile(args[1]))
	if now == "" || now == before {
		ts.Fatalf("%q has become %q", before, now)
	}
}

// specials makes a special file of each type in /special.
func scriptSpecials(ts *testscript.TestScript, _ bool, _ []string) {
	ctx := context.Background()
	c, err := client.Dial(ctx, ts.Getenv("FLATDFS_MASTER"))
	ts.Check(err)
	defer c.Close()
	ts.Check(c.Mkdir(ctx, "/special", 0o755))
	ts.Check(c.Mknod(ctx, "/special/block", fs.ModeDevice|0o600, 8, 1))
	ts.Check(c.Mknod(ctx, "/special/char", fs.ModeDevice|fs.ModeCharDevice|0o666, 1, 3))
	ts.Check(c.Mknod(ctx, "/special/fifo", fs.ModeNamedPipe|0o644, 0, 0))
	ts.Check(c.Mknod(ctx, "/special/socket", fs.ModeSocket|0o755, 0, 0))
}

// tenant CERTS FOLDER ROOT makes a writer's credentials for ROOT, signed by the authority in CERTS.
func scriptTenant(ts *testscript.TestScript, _ bool, args []string) {
	ctx := context.Background()
	authority, err := creds.Folders(ts.MkAbs(args[0])).Get(ctx, "authority")
	ts.Check(err)
	files, err := creds.IssueTo(authority, creds.Identity{Role: creds.Writer, Root: args[2]}, time.Now().Add(time.Hour))
	ts.Check(err)
	ts.Check(creds.Folders(ts.MkAbs(".")).Create(ctx, args[1], files))
}

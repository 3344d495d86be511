//go:build unix

package main

import (
	"errors"
	"net"
	"os"
	"os/exec"
	"strconv"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
	"github.com/flatdfs/flatdfs/pkg/localcluster"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"flatdfs": main}) }

// TestScripts runs each file in testdata against a cluster of its own.
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata",
		RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			cfg := localcluster.Config{Dir: t.TempDir(), Chunkservers: 1, DiskSize: 256 << 20}
			cluster, err := localcluster.Start(t.Context(), cfg)
			if err != nil {
				return err
			}
			env.Defer(func() { _ = cluster.Close() })
			env.Setenv("FLATDFS_MASTER", cluster.Address())
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			return nil
		},
		Condition: func(name string) (bool, error) {
			if name != "root" {
				return false, errors.New("unknown condition")
			}
			return os.Getuid() == 0, nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"eventually": scriptEventually, "differs": scriptDiffers,
			"specials": scriptSpecials, "tenant": scriptTenant,
			// exits STATUS ARGS... runs flatdfs and checks its exit status.
			"exits": func(ts *testscript.TestScript, _ bool, args []string) {
				exit, ok := errors.AsType[*exec.ExitError](ts.Exec("flatdfs", args[1:]...))
				if !ok || strconv.Itoa(exit.ExitCode()) != args[0] {
					ts.Fatalf("want exit status %s, got %v", args[0], exit)
				}
			},
			// deadport sets $DEAD to an address where nothing listens.
			"deadport": func(ts *testscript.TestScript, _ bool, _ []string) {
				l, err := net.Listen("tcp", "127.0.0.1:0")
				ts.Check(err)
				ts.Setenv("DEAD", l.Addr().String())
				ts.Check(l.Close())
			},
		},
	})
}

func TestSizesAreReadAsPeopleTypeThem(t *testing.T) {
	for text, want := range map[string]byteSize{
		"4096": 4096, "4k": 4096, "4K": 4096, "4KiB": 4096, "4kb": 4000,
		"1Gi": 1 << 30, "1.5 GB": 15e8, " 200 B ": 200, "0": 0,
		"": -1, "-1": -1, "1,5GB": -1, "big": -1, "9EiB": -1,
	} {
		got := byteSize(-1)
		if err := got.Set(text); got != want || (err != nil) != (want < 0) {
			t.Errorf("%q: got %d, %v", text, got, err)
		}
	}
}

func TestControlCharactersAreEscaped(t *testing.T) {
	if got, want := words.Printable("é 日\x1b[2J\n\xff\u009b\u202e"), `é 日\x1b[2J\n\xff\u009b\u202e`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

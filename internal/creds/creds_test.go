package creds

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

const day = 24 * time.Hour

func ensure(t *testing.T, store Store, life time.Duration) (actions string) {
	t.Helper()
	outcomes, err := Ensure(t.Context(), store, life, false)
	if err != nil {
		t.Fatal(err)
	}
	for _, o := range outcomes {
		actions += o.Action[:1]
	}
	return actions
}

// failing is a store whose nth change fails.
type failing struct {
	Folders
	left *int
}

func (f failing) Create(ctx context.Context, name string, files PEM) error {
	if *f.left--; *f.left == 0 {
		return errors.New("injected")
	}
	return f.Folders.Create(ctx, name, files)
}

func TestEnsureFinishesWhatFailedWithOneAuthority(t *testing.T) {
	for n := 1; n <= 1+len(Roles); n++ {
		dir := t.TempDir()
		if _, err := Ensure(t.Context(), failing{Folders(dir), new(n)}, day, false); err == nil {
			t.Fatalf("change %d did not fail", n)
		}
		ensure(t, Folders(dir), day)
		node, err := LoadNode(filepath.Join(dir, "node"))
		if err != nil {
			t.Fatal(err)
		}
		for _, role := range Roles {
			if c, err := Load(filepath.Join(dir, string(role))); err != nil || !node.Recheck(c.current().chain())() {
				t.Errorf("after change %d failed, %s is not trusted (%v)", n, role, err)
			}
		}
	}
}

func TestALifeOfCredentials(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		step := func(wait time.Duration, want string) {
			t.Helper()
			time.Sleep(wait)
			if got := ensure(t, Folders(dir), 90*day); got != want {
				t.Fatalf("got %s, want %s", got, want)
			}
		}
		step(0, "mmmm")
		c, _ := Load(filepath.Join(dir, "node"))
		first := c.Recheck(c.current().chain())
		warnings := func() string {
			var log bytes.Buffer
			ctx, cancel := context.WithTimeout(t.Context(), 5*RereadInterval)
			defer cancel()
			c.Watch(ctx, slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelWarn})))
			return log.String()
		}
		step(59*day, "kkkk")
		if got := warnings(); got != "" {
			t.Errorf("a warning before an issuer would renew: %s", got)
		}
		if time.Sleep(10 * day); !strings.Contains(warnings(), "expire soon") {
			t.Error("no warning three weeks before the end")
		}
		step(0, "rrrr")
		time.Sleep(RereadInterval)
		if got := warnings(); got != "" || !first() {
			t.Errorf("after renewal, the old certificate is trusted: %t; warnings: %s", first(), got)
		}
		if time.Sleep(22 * day); first() {
			t.Error("an expired certificate is still trusted")
		}

		if err := os.WriteFile(c.Path(KeyFile), []byte("half a key"), 0o600); err != nil {
			t.Fatal(err)
		}
		if got := warnings(); !strings.Contains(got, "keeping the credentials") || !c.Recheck(c.current().chain())() {
			t.Errorf("with a broken folder: %s", got)
		}
		if err := os.RemoveAll(filepath.Join(dir, AuthorityName)); err != nil {
			t.Fatal(err)
		}
		if _, err := Ensure(t.Context(), Folders(dir), day, false); err == nil {
			t.Error("a second authority was made, which the others do not trust")
		}
	})
}

package creds

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestALifeOfATenantsCredentials(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir, tenant := t.TempDir(), Tenant{"team-a", Identity{Writer, "/teams/a"}}
		step := func(renew bool, want string) {
			t.Helper()
			outcomes, err := tenant.Ensure(t.Context(), Folders(dir), 90*day, renew)
			var actions []string
			for _, o := range outcomes {
				actions = append(actions, o.Action)
			}
			if got := strings.Join(actions, " "); err != nil || got != want {
				t.Fatalf("got %s (%v), want %s", got, err, want)
			}
			node, _ := Load(filepath.Join(dir, "node"))
			c, _ := Load(filepath.Join(dir, tenant.Name))
			if chain := c.current().chain(); IdentityOf(chain[0]) != tenant.Identity || !node.Recheck(chain)() {
				t.Fatalf("the certificate is not trusted, or is for %v", IdentityOf(chain[0]))
			}
		}
		step(false, "made made made made made")
		time.Sleep(59 * day)
		step(false, "kept")
		time.Sleep(2 * day)
		step(false, "renewed")
		step(false, "kept")
		step(true, "renewed")
		tenant.Role = Reader
		step(false, "reissued")
		tenant.Root = "/teams/b"
		step(false, "reissued")
		tenant.Name = "team-b"
		step(false, "made")
		if got := ensure(t, Folders(dir), 90*day); got != "rrrr" {
			t.Errorf("the roles were renewed along with a tenant: %s", got)
		}

		if err := os.CopyFS(filepath.Join(dir, "copy"), os.DirFS(filepath.Join(dir, "admin"))); err != nil {
			t.Fatal(err)
		}
		tenant.Name = "copy"
		if _, err := tenant.Ensure(t.Context(), Folders(dir), day, false); err == nil {
			t.Error("an admin's credentials were replaced")
		}
		if err := os.RemoveAll(filepath.Join(dir, AuthorityName)); err != nil {
			t.Fatal(err)
		}
		for _, tenant.Name = range []string{"team-a", "team-c"} {
			if _, err := tenant.Ensure(t.Context(), Folders(dir), day, true); err == nil {
				t.Errorf("a second authority was made for %s", tenant.Name)
			}
		}
	})
}

func TestATenantsNameIsAFolderOfItsOwn(t *testing.T) {
	for _, name := range []string{
		"", ".", "..", "../a", "a/b", `a\b`, "/a", ".new-1", "-a", "a\n", strings.Repeat("a", 64),
		"reader", "writer", "admin", "node", "authority", "Node", "node.",
	} {
		dir := t.TempDir()
		_, err := Tenant{name, Identity{Reader, "/a"}}.Ensure(t.Context(), Folders(filepath.Join(dir, "d")), day, false)
		if made, _ := os.ReadDir(dir); err == nil || len(made) > 0 {
			t.Errorf("%q: got %v, and %v was made", name, err, made)
		}
	}
}

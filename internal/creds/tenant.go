package creds

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"regexp"
	"slices"
	"strings"
	"time"
)

// Tenant is an identity with a root, and the name under which a Store keeps its credentials.
type Tenant struct {
	Name string
	Identity
}

var tenantName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,62}$`)

// Check returns why there can be no such tenant.
func (t Tenant) Check() error {
	// Some file systems ignore case and a final dot.
	switch folded := strings.TrimRight(strings.ToLower(t.Name), "."); {
	case !tenantName.MatchString(t.Name):
		return fmt.Errorf("a tenant's name is a letter or digit and up to 62 more of those, '.', '_' and '-', not %q",
			t.Name)
	case folded == AuthorityName || folded == GatewayName || slices.Contains(Roles, Role(folded)):
		return fmt.Errorf("the name %q is taken by the cluster's own credentials; choose another", t.Name)
	case t.Root == "":
		return errors.New("a tenant needs a root")
	}
	return t.Identity.Check()
}

// Ensure makes or renews the tenant's credentials, and reissues them if they have another role or root. It
// leaves all others alone, except that it first makes those of the roles in a store that has no authority yet.
func (t Tenant) Ensure(ctx context.Context, store Store, life time.Duration, renew bool) ([]Outcome, error) {
	if err := t.Check(); err != nil {
		return nil, err
	}
	o, err := t.plan(ctx, store, renew)
	if err != nil {
		return nil, err
	}
	if o.Action == "kept" {
		return []Outcome{o}, nil
	}
	var outcomes []Outcome
	put := store.Replace
	if o.Action == "made" {
		put = store.Create
		if _, err = store.Get(ctx, AuthorityName); errors.Is(err, fs.ErrNotExist) {
			outcomes, err = Ensure(ctx, store, life, false)
		}
		if err != nil {
			return nil, err
		}
	}
	authority, err := findAuthority(ctx, store, false)
	if err != nil {
		return nil, err
	}
	o.Expires = time.Now().Add(life).UTC().Truncate(time.Second)
	files, err := IssueTo(authority, t.Identity, o.Expires)
	if err != nil {
		return nil, err
	}
	return append(outcomes, o), put(ctx, t.Name, files)
}

// plan compares the tenant with what the store has under its name.
func (t Tenant) plan(ctx context.Context, store Store, renew bool) (Outcome, error) {
	o := Outcome{Role: t.Role, Name: t.Name, Root: t.Root, Action: "made"}
	files, err := store.Get(ctx, t.Name)
	if errors.Is(err, fs.ErrNotExist) {
		return o, nil
	}
	if err != nil {
		return o, err
	}
	switch s, unusable := parse(files); {
	case unusable != nil: // as after a renewal that was cut short
		o.Action = "renewed"
	case IdentityOf(s.pair.Leaf).Root == "":
		return o, fmt.Errorf("%q holds credentials that are not a tenant's, and was left untouched; "+
			"choose another name", t.Name)
	case IdentityOf(s.pair.Leaf) != t.Identity:
		o.Action = "reissued"
	case renew || isDue(s.pair.Leaf):
		o.Action = "renewed"
	default:
		o.Action, o.Expires = "kept", s.pair.Leaf.NotAfter
	}
	return o, nil
}

//go:build linux

package e2e

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"sync"

	"github.com/flatdfs/flatdfs/client"
)

// cloneTraffic clones small trees, and then changes or removes either the source or the clone.
type cloneTraffic struct {
	*traffic
	sdk *client.Client

	keptMu sync.Mutex
	kept   []keptTree
}

// keptTree is the side that was left alone. It holds the payloads n and n+1.
type keptTree struct {
	dir string
	n   int64
	// unsure is set if the clone that made it failed. It may then be absent, but not partial.
	unsure bool
}

// cloneTrees adds such a client to the traffic.
func (tr *traffic) cloneTrees(c *cluster, seed uint64) *cloneTraffic {
	k := &cloneTraffic{traffic: tr, sdk: c.dial()}
	tr.repeat(rand.New(rand.NewPCG(seed, 200)), 400, func(ctx context.Context, r *rand.Rand) {
		if err := k.round(ctx, r); err != nil {
			tr.fail(err)
		}
	})
	return k
}

func (k *cloneTraffic) round(ctx context.Context, r *rand.Rand) error {
	sdk, n := k.sdk, k.numbers.Add(2)-1
	source, clone := fmt.Sprint("/clones/", n, "/source"), fmt.Sprint("/clones/", n, "/clone")
	err := errors.Join(sdk.WriteFile(ctx, source+"/a", payload(n)), sdk.WriteFile(ctx, source+"/sub/b", payload(n+1)))
	if err != nil {
		return err
	}
	if err := sdk.Link(ctx, source+"/a", source+"/sub/link"); err != nil {
		return err
	}
	err = sdk.Clone(ctx, source, clone)
	kept, changed := clone, source
	if err == nil && r.IntN(2) == 0 {
		kept, changed = source, clone
	}
	k.keptMu.Lock()
	k.kept = append(k.kept, keptTree{dir: kept, n: n, unsure: err != nil})
	k.keptMu.Unlock()
	if err != nil {
		return err
	}
	if r.IntN(2) == 0 {
		return sdk.RemoveAll(ctx, changed)
	}
	f, err := sdk.OpenFile(ctx, changed+"/a", os.O_RDWR, 0)
	if err != nil {
		return err
	}
	_, _ = f.WriteAt([]byte("changed"), 3) // Close returns its error too
	return errors.Join(f.Close(), sdk.Truncate(ctx, changed+"/sub/b", 5))
}

// verify needs the traffic to have stopped.
func (k *cloneTraffic) verify() {
	ctx, checked := k.t.Context(), 0
	for _, tree := range k.kept {
		if _, err := k.sdk.Stat(ctx, tree.dir); tree.unsure && errors.Is(err, fs.ErrNotExist) {
			continue
		}
		for name, n := range map[string]int64{"/a": tree.n, "/sub/link": tree.n, "/sub/b": tree.n + 1} {
			if data, err := k.sdk.ReadFile(ctx, tree.dir+name); err != nil || valueOf(data) != token(n) {
				k.t.Errorf("%s is not as it was when its tree was cloned: %v", tree.dir+name, err)
			}
		}
		checked++
	}
	if k.t.Log(checked, "cloned trees were checked"); checked == 0 {
		k.t.Fail()
	}
}

//go:build linux

package client_test

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/flatdfs/flatdfs/internal/checksum"
	"github.com/flatdfs/flatdfs/pkg/localcluster"
)

var (
	modelSeed  = flag.Uint64("model.seed", 1, "first seed of the model test")
	modelSeeds = flag.Uint64("model.seeds", 2, "how many seeds the model test runs")
	modelSteps = flag.Int("model.steps", 1500, "operations for each seed")
)

var modelNames = []string{"a", "b", "c", "d é"}

// model runs every operation through the SDK and on a local folder. After each, it compares all entries of the two.
type model struct {
	*env
	root    string
	scratch string // a folder beside root
	can     abilities
	rand    *rand.Rand
	step    string
	// These are the entries before the step.
	localTree, remoteTree tree
}

func TestAgreesWithLocalFolder(t *testing.T) {
	t.Parallel()
	for seed := *modelSeed; seed < *modelSeed+*modelSeeds; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			m := newModel(t, seed)
			ops := []func(){
				m.write, m.write, m.writeUnlinking, m.read, m.edit, m.edit, m.edit, m.pin,
				m.mkdir, m.mkdir, m.mkdir, m.remove, m.remove, m.symlink, m.link, m.link, m.mknod, m.clone, m.clone,
				m.rename, m.rename, m.renameNoReplace, m.exchange, m.stat, m.chmodAndChtimes, m.setAttrs,
			}
			if m.can.xattrs {
				ops = append(ops, m.changeXattr, m.changeXattr, m.readXattrs)
			}
			for i := 1; i <= *modelSteps && (i <= 500 || !testing.Short()); i++ {
				m.run(pick(m.rand, ops...))
				if i%250 == 0 {
					m.run(m.editLarge)
				}
				if i%500 == 0 {
					m.run(m.restartCluster)
				}
				if i%100 == 0 {
					m.compareContents()
					m.checkUsage()
				}
			}
		})
	}
}

func newModel(t *testing.T, seed uint64) *model {
	m := &model{env: start(t, localcluster.Config{Replicas: 1 + int(seed%2)}), rand: rand.New(rand.NewPCG(seed, 0))}
	m.root, m.scratch = t.TempDir(), t.TempDir()
	m.can = probeAbilities(t, m.scratch)
	uid, gid := os.Getuid(), os.Getgid()
	must(t, errors.Join(os.Chmod(m.root, 0o755), os.Chown(m.root, uid, gid), m.Chown(m.ctx, "/", uid, gid)))
	m.localTree, m.remoteTree = m.scanLocal(), m.scanRemote()
	return m
}

func (m *model) restartCluster() {
	m.step = "restart"
	m.restart()
}

func pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func (m *model) plainPath() string {
	names := make([]string, pick(m.rand, 1, 1, 1, 2, 2, 3))
	for i := range names {
		names[i] = pick(m.rand, modelNames...)
	}
	return strings.Join(names, "/")
}

// likelyPath is plainPath, but more often that of an entry, or of a name in a directory.
func (m *model) likelyPath() string {
	e := pick(m.rand, m.localTree...)
	switch {
	case e.path == "." || m.rand.IntN(3) == 0:
		return m.plainPath()
	case e.mode.IsDir() && m.rand.IntN(2) == 0:
		return e.path + "/" + pick(m.rand, modelNames...)
	default:
		return e.path
	}
}

// path never leaves the root, since links only point downwards.
func (m *model) path() string {
	if m.rand.IntN(6) > 0 {
		return m.likelyPath()
	}
	return m.likelyPath() + pick(m.rand, "/", "/.", "/..", "/../a", "//b", "/./c", "/"+strings.Repeat("n", 256))
}

func (m *model) local(name string) string { return m.root + "/" + name }

func (m *model) size() int {
	switch near := m.rand.IntN(3) - 1; m.rand.IntN(40) {
	case 0:
		return 9*mib + m.rand.IntN(3*mib) // enough to need a draft
	case 1, 2:
		return pick(m.rand, 1, 2)*mib + near
	case 3, 4, 5, 6, 7, 8:
		return pick(m.rand, 4*kib, 8*kib, checksum.UnitSize, 256*kib) + near
	case 9, 10:
		return 0
	default:
		return m.rand.IntN(pick(m.rand, 100, 20*kib, 200*kib))
	}
}

// agree requires the same kind of error, and reports whether there was none.
func (m *model) agree(local, remote error) bool {
	m.t.Helper()
	errno, isErrno := errors.AsType[syscall.Errno](local)
	if isErrno && !errors.Is(remote, errno) || !isErrno && !errors.Is(remote, local) {
		m.t.Fatalf("%s: the local folder says %v, FlatDFS says %v", m.step, local, remote)
	}
	return local == nil
}

func (m *model) same(what string, equal bool) {
	m.t.Helper()
	if !equal {
		m.t.Fatalf("%s: %s differs", m.step, what)
	}
}

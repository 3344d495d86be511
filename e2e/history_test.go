//go:build linux

package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/flatdfs/flatdfs/client"
)

// Calls go to a group of two files, and move on to the next group often, so that each history stays short.
const callsPerGroup = 60

// Groups take these mixes in turn. The last needs format 2, and has no swap: a clone has its source's value but
// not its version.
var mixes = [][]string{
	{"read", "read", "write", "create", "swap", "swap", "remove", "rename"},
	{"read", "append"},
	{"read", "read", "read", "write", "write", "create", "remove", "rename", "link", "link", "clone", "exchange"},
}

type call struct {
	op            string
	group, file   int
	value, expect string
	// final is what an appended file held in the end. Every earlier state must be a prefix of it, which saves
	// the checker from trying all other orders of the appends.
	final string
}

type result struct {
	outcome string // "ok", "absent", "exists", "conflict" or "unknown"
	value   string
}

// files is the model's state. A file's value is the tokens of the writes that made it, or "" if it is absent.
type files struct {
	values [2]string
	linked bool // both names are of one file
}

func (s files) step(c call) (files, result) {
	now, other := s.values[c.file], s.values[1-c.file]
	switch {
	case c.op == "write", c.op == "create" && now == "", c.op == "swap" && now == c.expect:
		if s.values[c.file] = c.value; s.linked {
			s.values[1-c.file] = c.value
		}
	case c.op == "append":
		s.values[c.file] += c.value
	case c.op == "create", c.op == "link" && now != "" && other != "":
		return s, result{outcome: "exists"}
	case now == "", c.op == "exchange" && other == "":
		return s, result{outcome: "absent"}
	case c.op == "swap":
		return s, result{outcome: "conflict"}
	case c.op == "read":
		return s, result{"ok", now}
	case c.op == "remove":
		s.values[c.file], s.linked = "", false
	case c.op == "rename" && !s.linked: // as in POSIX, both names of one file stay
		s.values[c.file], s.values[1-c.file] = "", now
	case c.op == "link", c.op == "clone":
		s.values[1-c.file], s.linked = now, c.op == "link"
	case c.op == "exchange":
		s.values[c.file], s.values[1-c.file] = other, now
	}
	return s, result{outcome: "ok"}
}

// A call with an unknown outcome is recorded as never returning. So the checker may also order it last, where
// no other call sees its effect.
var model = porcupine.Model{
	Init: func() any { return files{} },
	Step: func(state, in, out any) (bool, any) {
		next, want := state.(files).step(in.(call))
		if c := in.(call); c.op == "append" && !strings.HasPrefix(c.final, next.values[c.file]) {
			// An append that does not fit the final value is only valid if it may never have happened.
			return out.(result).outcome == "unknown" && !strings.Contains(";"+c.final, ";"+c.value), state
		}
		return out.(result).outcome == "unknown" || out.(result) == want, next
	},
	DescribeOperation: func(in, out any) string {
		c := in.(call)
		return fmt.Sprint(c.op, " ", c.file, " ", c.value, c.expect, " -> ", out)
	},
}

// payload returns the bytes of write number n: the number, and then noise whose length is derived from it.
func payload(n int64) []byte {
	r := rand.New(rand.NewPCG(uint64(n), 0))
	size := []int{0, 100, 5000, 5000, 5000, 70_000}[r.IntN(6)]
	switch r.IntN(400) {
	case 0:
		size = 10 << 20
	case 1, 2, 3, 4, 5, 6, 7, 8:
		size = 1<<20 + 5
	}
	data := fmt.Appendf(make([]byte, 0, 12+size), "%012d", n)[:12+size]
	_, _ = rand.NewChaCha8([32]byte{byte(n), byte(n >> 8), byte(n >> 16)}).Read(data[12:])
	return data
}

func token(n int64) string { return fmt.Sprint(n, ";") }

// valueOf checks every byte of a file, and returns the tokens of its writes.
func valueOf(data []byte) (value string) {
	for len(data) > 0 {
		var n int64
		_, _ = fmt.Sscanf(string(bytes.TrimLeft(data[:min(12, len(data))], "0")), "%d", &n)
		want := payload(n)
		if !bytes.HasPrefix(data, want) {
			return value + "GARBAGE"
		}
		value, data = value+token(n), data[len(want):]
	}
	return value
}

// traffic is mixed calls from several clients, with a record of each.
type traffic struct {
	t       testing.TB
	start   time.Time
	numbers atomic.Int64
	writes  atomic.Int64 // that succeeded
	format2 atomic.Bool  // adds links, clones and exchanges to the mix

	stopping atomic.Bool
	workers  sync.WaitGroup

	mu      sync.Mutex
	groups  map[int][]porcupine.Operation
	written []int64 // files that are written once, and were acknowledged
	errors  []error
}

func startTraffic(c *cluster, seed uint64, clients int) *traffic {
	tr := &traffic{t: c.t, start: time.Now(), groups: map[int][]porcupine.Operation{}}
	for i := range uint64(clients) {
		sdk := c.dial()
		for j := range uint64(2) {
			r := rand.New(rand.NewPCG(seed, 2*i+j))
			tr.repeat(r, 40, func(ctx context.Context, r *rand.Rand) { tr.once(ctx, sdk, r) })
		}
	}
	return tr
}

// repeat calls do until the traffic stops, with random pauses. That is before the clients dialled so far close.
func (tr *traffic) repeat(r *rand.Rand, maxPauseMillis int, do func(context.Context, *rand.Rand)) {
	tr.workers.Go(func() {
		for ; !tr.stopping.Load(); time.Sleep(time.Duration(r.IntN(maxPauseMillis)) * time.Millisecond) {
			ctx, cancel := context.WithTimeout(context.Background(), 40*time.Second)
			do(ctx, r)
			cancel()
		}
	})
	tr.t.Cleanup(tr.stop)
}

func (tr *traffic) stop() {
	tr.stopping.Store(true)
	tr.workers.Wait()
}

func pathOf(group, file int) string { return fmt.Sprintf("/groups/%d/%d", group, file) }

func (tr *traffic) once(ctx context.Context, sdk *client.Client, r *rand.Rand) {
	n := tr.numbers.Add(1)
	if r.IntN(5) == 0 {
		err := sdk.WriteFile(ctx, fmt.Sprint("/once/", n), payload(n), client.IfAbsent())
		tr.mu.Lock()
		defer tr.mu.Unlock()
		if err != nil {
			tr.noteError(err)
			return
		}
		tr.writes.Add(1)
		tr.written = append(tr.written, n)
		return
	}
	c := call{group: int(n / callsPerGroup), file: r.IntN(2), value: token(n)}
	ops := mixes[c.group%len(mixes)]
	c.op = ops[r.IntN(len(ops))]
	if !tr.format2.Load() && (c.op == "link" || c.op == "clone" || c.op == "exchange") {
		c.op = "write"
	}
	name, other := pathOf(c.group, c.file), pathOf(c.group, 1-c.file)
	var version client.Version
	if c.op == "swap" || c.op == "read" {
		if c.expect, version = tr.read(ctx, sdk, c); c.op == "read" || c.expect == "" {
			return
		}
	}
	tr.record(c, func() (_ string, err error) {
		switch c.op {
		case "write":
			err = sdk.WriteFile(ctx, name, payload(n))
		case "create":
			err = sdk.WriteFile(ctx, name, payload(n), client.IfAbsent())
		case "swap":
			err = sdk.WriteFile(ctx, name, payload(n), client.IfVersion(version))
		case "remove":
			err = sdk.Remove(ctx, name)
		case "rename":
			err = sdk.Rename(ctx, name, other)
		case "link":
			err = sdk.Link(ctx, name, other)
		case "clone":
			err = sdk.Clone(ctx, name, other)
		case "exchange":
			err = sdk.Exchange(ctx, name, other)
		case "append":
			var f *client.File
			if f, err = sdk.OpenFile(ctx, name, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644); err == nil {
				_, _ = f.Write(payload(n)) // Close returns its error too
				err = f.Close()
			}
		}
		return "", err
	})
}

func (tr *traffic) read(ctx context.Context, sdk *client.Client, c call) (value string, version client.Version) {
	tr.record(call{op: "read", group: c.group, file: c.file}, func() (string, error) {
		f, err := sdk.Open(ctx, pathOf(c.group, c.file))
		if err != nil {
			return "", err
		}
		defer f.Abort()
		data, err := io.ReadAll(f)
		if err == nil {
			value, version = valueOf(data), f.Version()
		}
		return value, err
	})
	return value, version
}

func (tr *traffic) record(c call, do func() (string, error)) {
	op := porcupine.Operation{Input: c, Call: int64(time.Since(tr.start))}
	value, err := do()
	op.Return = int64(time.Since(tr.start))
	tr.mu.Lock()
	defer tr.mu.Unlock()
	r := result{"ok", value}
	switch {
	case err == nil:
	case errors.Is(err, client.ErrUnknownOutcome):
		tr.noteError(err)
		r.outcome, op.Return = "unknown", math.MaxInt64
	case errors.Is(err, fs.ErrNotExist):
		r.outcome = "absent"
	case errors.Is(err, fs.ErrExist):
		r.outcome = "exists"
	case errors.Is(err, client.ErrConflict):
		r.outcome = "conflict"
	default: // the SDK says that the call had no effect, so it stays out of the history
		tr.noteError(err)
		return
	}
	op.Output = r
	tr.groups[c.group] = append(tr.groups[c.group], op)
}

// fail is noteError for a caller that does not hold the lock.
func (tr *traffic) fail(err error) {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	tr.noteError(err)
}

func (tr *traffic) noteError(err error) {
	switch {
	case errors.Is(err, client.ErrStale): // the tests' grace period is short
	case errors.Is(err, client.ErrDamaged), errors.Is(err, fs.ErrExist):
		tr.t.Errorf("no fault excuses this: %v", err)
	default:
		tr.errors = append(tr.errors, err)
	}
}

// awaitProgress waits for some more writes to succeed.
func (tr *traffic) awaitProgress() {
	tr.t.Helper()
	goal := tr.writes.Load() + 3
	eventually(tr.t, "writes to go on", func() error {
		if tr.writes.Load() < goal {
			tr.mu.Lock()
			defer tr.mu.Unlock()
			return fmt.Errorf("the last errors: %v", tr.errors[max(len(tr.errors)-3, 0):])
		}
		return nil
	})
}

// verify reads everything back, checks each group's history, and returns how many calls there were.
func (tr *traffic) verify(c *cluster) (calls int) {
	tr.stop()
	sdk, ctx, before := c.dial(), tr.t.Context(), len(tr.errors)
	for _, n := range tr.written {
		if data, err := sdk.ReadFile(ctx, fmt.Sprint("/once/", n)); err != nil || !bytes.Equal(data, payload(n)) {
			tr.t.Fatalf("acknowledged file %d is lost or changed: %v", n, err)
		}
	}
	for group := range int(tr.numbers.Load()/callsPerGroup) + 1 {
		var final [2]string
		for file := range final {
			final[file], _ = tr.read(ctx, sdk, call{group: group, file: file})
		}
		for i, op := range tr.groups[group] {
			c := op.Input.(call)
			c.final = final[c.file]
			tr.groups[group][i].Input = c
		}
		calls += len(tr.groups[group])
		verdict, info := porcupine.CheckOperationsVerbose(model, tr.groups[group], time.Minute)
		if verdict != porcupine.Ok {
			picture := c.path(fmt.Sprintf("group-%d.html", group))
			must(tr.t, porcupine.VisualizePath(model, info, picture))
			tr.t.Fatalf("the history of group %d is not linearizable (%s); see %s", group, verdict, picture)
		}
	}
	must(tr.t, errors.Join(tr.errors[before:]...))
	return calls + len(tr.written)
}

func TestTheModelRejectsWrongHistories(t *testing.T) {
	ok := result{outcome: "ok"}
	for name, steps := range map[string][][2]any{
		"a stale read": {
			{call{op: "write", value: "1;"}, ok}, {call{op: "write", value: "2;"}, ok},
			{call{op: "read"}, result{"ok", "1;"}},
		},
		"a doubled append": {
			{call{op: "append", value: "1;", final: "1;1;"}, result{outcome: "unknown"}},
			{call{op: "read"}, result{"ok", "1;1;"}},
		},
		"a write that misses a link": {
			{call{op: "write", value: "1;"}, ok}, {call{op: "link"}, ok}, {call{op: "write", value: "2;"}, ok},
			{call{op: "read", file: 1}, result{"ok", "1;"}},
		},
		"a write that reaches a clone": {
			{call{op: "write", value: "1;"}, ok}, {call{op: "clone"}, ok}, {call{op: "write", value: "2;"}, ok},
			{call{op: "read", file: 1}, result{"ok", "2;"}},
		},
		"a lost append":     {{call{op: "append", value: "1;"}, ok}, {call{op: "read"}, result{outcome: "absent"}}},
		"a repeated create": {{call{op: "create", value: "1;"}, result{outcome: "exists"}}},
	} {
		var history []porcupine.Operation
		for i, step := range steps {
			history = append(history, porcupine.Operation{
				Input: step[0], Output: step[1], Call: int64(2 * i), Return: int64(2*i + 1),
			})
		}
		if porcupine.CheckOperations(model, history) {
			t.Errorf("%s passes", name)
		}
	}
}

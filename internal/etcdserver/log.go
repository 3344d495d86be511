package etcdserver

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"golang.org/x/time/rate"
)

const (
	// etcd repeats some messages many times a second. Each is logged once in this time.
	repeatInterval = time.Minute
	// Some messages differ each time, so there is also a bound on all of them together.
	lineInterval = 3 * time.Second
	lineBurst    = 20
)

// routine lists the prefixes of messages that a healthy etcd logs. They are dropped.
var routine = []string{
	"simple token is not cryptographically signed", // etcd's users and tokens are not used
	"Running http and grpc server on single port",  // nor is etcd's own listener for clients
	"check file permission",                        // of a volume's root; the folders inside are private
	"failed to update storage version",             // a new member often tries a moment too early, and then again
	"leader failed to send out heartbeat on time",  // a single flush of 100 ms causes this
	"waiting for ReadIndex response took too long", // the request went to a leader that has handed over
	"ignored out-of-date read index response",
	"failed to apply request", // the caller gets the error
	"failed to receive watch request from gRPC stream",
	"failed to receive lease keepalive request from gRPC stream",
	"failed to send watch",
	"failed to send lease keepalive response",
}

// etcdLog passes etcd's warnings and errors on to slog.
type etcdLog struct {
	log *slog.Logger
	// closed mutes warnings and errors, since etcd reports its own orderly shutdown as errors.
	closed atomic.Bool
	// paused mutes warnings, since everything is slow during a defragmentation.
	paused atomic.Bool
	// segmentFailed is set when etcd logs that it could not preallocate a WAL segment. It then never tries
	// again, and the log message is the only sign of that.
	segmentFailed atomic.Bool

	mu     sync.Mutex
	lines  *rate.Limiter
	recent map[string]*repeats // by message
}

type repeats struct {
	loggedAt time.Time
	skipped  int
}

func newEtcdLog(log *slog.Logger) *etcdLog {
	lines := rate.NewLimiter(rate.Every(lineInterval), lineBurst)
	return &etcdLog{log: log, lines: lines, recent: map[string]*repeats{}}
}

func (l *etcdLog) zap() *zap.Logger { return zap.New(logCore{l, nil}, zap.WithPanicHook(panicHook{})) }

// admit reports whether a message is to be logged now, and how often it was skipped since it last was.
func (l *etcdLog) admit(message string, now time.Time) (skipped int, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	last := l.recent[message]
	if last != nil && now.Sub(last.loggedAt) < repeatInterval || !l.lines.AllowN(now, 1) {
		if last != nil {
			last.skipped++
		}
		return 0, false
	}
	if last != nil {
		skipped = last.skipped
	}
	maps.DeleteFunc(l.recent, func(_ string, r *repeats) bool { return now.Sub(r.loggedAt) > 2*repeatInterval })
	l.recent[message] = &repeats{loggedAt: now}
	return skipped, true
}

// logCore adapts an etcdLog to zapcore.Core.
type logCore struct {
	*etcdLog
	fields []zapcore.Field
}

func (c logCore) Enabled(level zapcore.Level) bool {
	switch {
	case level > zapcore.ErrorLevel: // the process may end, and must say why
		return true
	case level == zapcore.WarnLevel && c.paused.Load():
		return false
	default:
		return level >= zapcore.WarnLevel && !c.closed.Load()
	}
}

func (logCore) Sync() error { return nil }

func (c logCore) With(fields []zapcore.Field) zapcore.Core {
	return logCore{c.etcdLog, slices.Concat(c.fields, fields)}
}

func (c logCore) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if entry.Message == "failed to preallocate space when creating a new WAL" {
		c.segmentFailed.Store(true)
	}
	isRoutine := slices.ContainsFunc(routine, func(s string) bool { return strings.HasPrefix(entry.Message, s) })
	if c.Enabled(entry.Level) && !isRoutine {
		return checked.AddCore(entry, c)
	}
	return checked
}

func (c logCore) Write(entry zapcore.Entry, fields []zapcore.Field) error {
	if isSnapFileWithoutRoom(entry, fields) {
		return nil // etcd has warned of it just before
	}
	skipped, ok := c.admit(entry.Message, entry.Time)
	if !ok && entry.Level <= zapcore.ErrorLevel {
		return nil
	}
	values := zapcore.NewMapObjectEncoder()
	for _, f := range slices.Concat(c.fields, fields) {
		f.AddTo(values)
	}
	level, args := slog.LevelError, []any{"details", values.Fields}
	if entry.Level == zapcore.WarnLevel {
		level = slog.LevelWarn
	}
	if skipped > 0 {
		args = append(args, "skipped", skipped)
	}
	c.log.Log(context.Background(), level, "etcd: "+entry.Message, args...)
	return nil
}

// panicHook keeps etcd from panicking when it has no space for a snap file, which is the only file for which
// space cannot be reserved. Going on is safe: the next start replays the WAL from the previous snapshot,
// whose segments walFolder.purge keeps.
type panicHook struct{}

func (panicHook) OnWrite(entry *zapcore.CheckedEntry, fields []zapcore.Field) {
	if !isSnapFileWithoutRoom(entry.Entry, fields) {
		panic(entry.Message)
	}
}

func isSnapFileWithoutRoom(entry zapcore.Entry, fields []zapcore.Field) bool {
	if entry.Message != "failed to save snapshot" || len(fields) != 1 {
		return false
	}
	err, _ := fields[0].Interface.(error)
	failure, ok := errors.AsType[*fs.PathError](err)
	return ok && filepath.Ext(failure.Path) == snapSuffix && isNoSpace(err)
}

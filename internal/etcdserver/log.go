package etcdserver

import (
	"log/slog"
	"slices"

	"go.uber.org/zap/zapcore"
)

// errorLog passes etcd's errors on to slog, and drops its chatter.
type errorLog struct {
	log     *slog.Logger
	closing func() error // etcd reports its own orderly shutdown as errors
	fields  []zapcore.Field
}

func (l errorLog) Enabled(level zapcore.Level) bool {
	return level >= zapcore.ErrorLevel && l.closing() == nil
}
func (errorLog) Sync() error { return nil }

func (l errorLog) With(fields []zapcore.Field) zapcore.Core {
	return errorLog{l.log, l.closing, slices.Concat(l.fields, fields)}
}

func (l errorLog) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	// A new member often tries that a moment too early, and then again.
	if l.Enabled(entry.Level) && entry.Message != "failed to update storage version" {
		return checked.AddCore(entry, l)
	}
	return checked
}

func (l errorLog) Write(entry zapcore.Entry, fields []zapcore.Field) error {
	values := zapcore.NewMapObjectEncoder()
	for _, f := range slices.Concat(l.fields, fields) {
		f.AddTo(values)
	}
	l.log.Error("etcd: "+entry.Message, "details", values.Fields)
	return nil
}

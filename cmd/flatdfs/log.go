package main

import (
	"errors"
	"log/slog"
	"os"
)

// logFormat is the flag --log-format.
type logFormat string

func (f *logFormat) Type() string   { return "format" }
func (f *logFormat) String() string { return string(*f) }

func (f *logFormat) Set(text string) error {
	if text != "text" && text != "json" {
		return errors.New("write text or json")
	}
	*f = logFormat(text)
	return nil
}

func (f *logFormat) newLog(level slog.Level) *slog.Logger {
	options := &slog.HandlerOptions{Level: level}
	if *f == "json" {
		return slog.New(slog.NewJSONHandler(os.Stderr, options))
	}
	return slog.New(slog.NewTextHandler(os.Stderr, options))
}

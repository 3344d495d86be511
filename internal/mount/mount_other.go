//go:build !linux

package mount

import (
	"context"
	"errors"
)

var errNeedsLinux = errors.New("mounting needs Linux; here, use flatdfs put and get, or the SDK")

// Mount exists only on Linux.
type Mount struct{}

// Start fails.
func Start(context.Context, Config) (*Mount, error) { return nil, errNeedsLinux }

// Unmounted is never closed.
func (*Mount) Unmounted() <-chan struct{} { return nil }

// Close fails.
func (*Mount) Close(context.Context) error { return errNeedsLinux }

// Serve fails.
func Serve(context.Context, Config, *Held) (*Mount, error) { return nil, errNeedsLinux }

// HandOver fails.
func (*Mount) HandOver() (bool, error) { return false, errNeedsLinux }

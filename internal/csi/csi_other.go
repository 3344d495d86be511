//go:build !linux

package csi

import (
	"context"
	"errors"
)

var errNeedsLinux = errors.New("the CSI driver needs Linux")

// Run fails.
func Run(context.Context, Config) error { return errNeedsLinux }

// Supervise fails.
func Supervise(context.Context, SupervisorConfig) error { return errNeedsLinux }

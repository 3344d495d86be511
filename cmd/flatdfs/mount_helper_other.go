//go:build !linux

package main

import "errors"

func runMountHelper([]string) int {
	warn(errors.New("mounting needs Linux"))
	return exitFailure
}

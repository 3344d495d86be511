//go:build !linux

package rig

import "errors"

func addLoop() (path string, remove func() error, err error) { return "", nil, errors.ErrUnsupported }

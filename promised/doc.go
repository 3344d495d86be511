// Package promised has no code. It records what later releases must keep:
//
//   - release.txt names the commit of the last release. .ci/promises compares the protocol and the Go API with it.
//   - The other lists name the flags, JSON fields, metrics and chart values. Tests here, in cmd/flatdfs and
//     in e2e check them.
//   - The folder formats has data that each released format version stored.
package promised

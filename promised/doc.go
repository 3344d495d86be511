// Package promised has no code. Its lists name what programs may rely on, and its folder formats
// has data that each released format version stored. Tests here, in cmd/flatdfs and in e2e hold the project to both.
package promised

//go:build !darwin

package sparse

// SEEK_DATA and SEEK_HOLE. Windows has neither, so there they work only on files in FlatDFS.
const (
	SeekData = 3
	SeekHole = 4
)

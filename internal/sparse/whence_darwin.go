package sparse

// SEEK_DATA and SEEK_HOLE, which macOS numbers the other way round.
const (
	SeekData = 4
	SeekHole = 3
)

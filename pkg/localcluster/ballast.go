package localcluster

import (
	"os"
	"path/filepath"
)

// A disk brings its table up to date when it is opened, which takes a little room in a sparse
// file. The ballast is a file that is given up for that when the file system is full.
const ballastBytes = 4 << 20

func (cfg Config) ballast() string { return filepath.Join(cfg.Dir, "ballast") }

// fillBallast takes what it can get, since the cluster also runs without.
func (cfg Config) fillBallast() {
	f, err := os.OpenFile(cfg.ballast(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return
	}
	defer f.Close()
	if info, err := f.Stat(); err == nil && info.Size() < ballastBytes {
		_, _ = f.Write(make([]byte, ballastBytes-info.Size()))
	}
}

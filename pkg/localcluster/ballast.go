package localcluster

import (
	"os"
	"path/filepath"
)

// Opening a disk writes its table, which needs a little free space if the disk is a sparse file. The ballast
// is a file that reserves this space. It is deleted if a disk cannot be opened because the file system is
// full.
const ballastBytes = 4 << 20

func (cfg Config) ballast() string { return filepath.Join(cfg.Dir, "ballast") }

// fillBallast creates the ballast, or tops it up. It ignores errors, since the cluster also runs without one.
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

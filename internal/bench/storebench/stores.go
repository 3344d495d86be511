package storebench

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/flatdfs/flatdfs/internal/bench/rig"
	"github.com/flatdfs/flatdfs/internal/checksum"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
)

type flatStore struct {
	rig  *rig.Rig
	disk *flatlfs.Disk
}

func (s *flatStore) format() error { return nil } // open formats a blank device
func (s *flatStore) close() error  { return s.disk.Close() }

func (s *flatStore) open() (err error) {
	s.disk, err = flatlfs.OpenPath(s.rig.Device, 0)
	return err
}

func (s *flatStore) write(id int, data []byte) error { return s.disk.Write(flatlfs.BlockID(id), data) }

func (s *flatStore) remove(ids []int) error {
	blocks := make([]flatlfs.BlockID, len(ids))
	for i, id := range ids {
		blocks[i] = flatlfs.BlockID(id)
	}
	return s.disk.Delete(blocks...)
}

// read uses the store's own buffer, as a chunkserver does.
func (s *flatStore) read(id int, buf []byte) error {
	u, err := s.disk.ReadUnits(flatlfs.BlockID(id), 0, len(buf))
	u.Release()
	return err
}

// hdfsStore is the layout of an HDFS data node: a data file and a checksum file
// for each block, with 64 blocks and 64 subdirectories in each directory.
type hdfsStore struct {
	rig     *rig.Rig
	kind    string
	dir     string
	unmount func() error
}

const fanout = 64

func (s *hdfsStore) format() error {
	// Neither lazy initialisation nor discards may run during the measurement.
	args := []string{"-q", "-F", "-E", "nodiscard,lazy_itable_init=0,lazy_journal_init=0"}
	if s.kind == "xfs" {
		args = []string{"-q", "-f", "-K"}
	}
	_, err := rig.Run("mkfs."+s.kind, append(args, s.rig.Device)...)
	return err
}

func (s *hdfsStore) open() (err error) {
	s.dir, s.unmount, err = s.rig.Mount(s.kind, "noatime")
	return err
}

func (s *hdfsStore) close() error { return s.unmount() }

func (s *hdfsStore) path(id int) string {
	path := fmt.Sprint("blk_", id)
	for dir := id / fanout; dir > 0; dir = (dir - 1) / fanout {
		path = fmt.Sprintf("subdir%d/%s", (dir-1)%fanout, path)
	}
	return filepath.Join(s.dir, path)
}

func sumsOf(data []byte) (out []byte) {
	for _, sum := range checksum.Units(data) {
		out = binary.LittleEndian.AppendUint32(out, sum)
	}
	return out
}

// write syncs only after both files are written, so that they can share a commit of the journal.
func (s *hdfsStore) write(id int, data []byte) error {
	path := s.path(id)
	block, err := os.Create(path)
	if errors.Is(err, fs.ErrNotExist) && os.MkdirAll(filepath.Dir(path), 0o755) == nil {
		block, err = os.Create(path)
	}
	if err != nil {
		return err
	}
	defer block.Close()
	meta, err := os.Create(path + ".meta")
	if err != nil {
		return err
	}
	defer meta.Close()
	_, errBlock := block.Write(data)
	_, errMeta := meta.Write(sumsOf(data))
	return cmp.Or(errBlock, errMeta, block.Sync(), meta.Sync())
}

func (s *hdfsStore) read(id int, buf []byte) error {
	path := s.path(id)
	block, err := os.Open(path)
	if err != nil {
		return err
	}
	defer block.Close()
	if _, err := io.ReadFull(block, buf); err != nil {
		return err
	}
	sums, err := os.ReadFile(path + ".meta")
	if err == nil && !bytes.Equal(sums, sumsOf(buf)) {
		err = fmt.Errorf("%s fails its checksums", path)
	}
	return err
}

func (s *hdfsStore) remove(ids []int) (err error) {
	for _, id := range ids {
		err = cmp.Or(err, os.Remove(s.path(id)), os.Remove(s.path(id)+".meta"))
	}
	return err
}

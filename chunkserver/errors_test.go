package chunkserver

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"syscall"
	"testing"

	"github.com/flatdfs/flatdfs/internal/fserr"
)

func TestEveryErrorOfADeviceMakesACopyDamaged(t *testing.T) {
	for cause, want := range map[error]error{
		syscall.EIO: fserr.ErrDamaged, syscall.ENXIO: fserr.ErrDamaged, syscall.ENODEV: fserr.ErrDamaged,
		syscall.EROFS: fserr.ErrDamaged, syscall.ENODATA: fserr.ErrDamaged, syscall.ETIMEDOUT: fserr.ErrDamaged,
		syscall.ENOLINK: fserr.ErrDamaged, syscall.EILSEQ: fserr.ErrDamaged, io.EOF: fserr.ErrDamaged,
		syscall.ENOMEM: fserr.ErrUnavailable,
	} {
		read := fmt.Errorf("block 1: %w", &fs.PathError{Op: "read", Path: "/dev/xvdb", Err: cause})
		if got := new(Server).storeError(read); !errors.Is(got, want) {
			t.Errorf("%v is not reported as %v", cause, want)
		}
	}
}

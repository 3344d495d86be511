//go:build !unix

package transfer

import (
	"errors"
	"io/fs"
	"os"
	"time"
)

const (
	noFollow     = 0
	canSeekHoles = false
)

func localOwner(fs.FileInfo) (o owner, known bool) { return owner{}, false }

func deviceOf(fs.FileInfo) device { return 0 }

func localIdentity(fs.FileInfo) identity { return identity{} }

func deviceNumber(fs.FileInfo) (major, minor uint32) { return 0, 0 }

func maxOpenFiles() int64 { return ampleOpenFiles }

func setLinkTime(*os.Root, string, time.Time) error { return errors.ErrUnsupported }

//go:build !linux

package transfer

import (
	"errors"
	"os"

	"github.com/flatdfs/flatdfs/client"
)

func makeNode(*os.Root, string, *client.Info) error { return errors.ErrUnsupported }

func setNodeXattr(*os.Root, string, string, []byte) error { return errors.ErrUnsupported }

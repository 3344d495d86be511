//go:build !unix

package transfer

import (
	"os"
	"time"
)

// setLinkTime leaves the link with the time of the copy.
func setLinkTime(*os.Root, string, time.Time) error { return nil }

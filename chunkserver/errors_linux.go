package chunkserver

import "syscall"

// systemDeviceErrnos are the device errors that only Linux has. In order: a failed storage target, a lost SCSI
// reservation, a missing medium and a corrupt file system.
var systemDeviceErrnos = []syscall.Errno{syscall.EREMOTEIO, syscall.EBADE, syscall.ENOMEDIUM, syscall.EUCLEAN}

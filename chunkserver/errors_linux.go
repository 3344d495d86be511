package chunkserver

import "syscall"

// systemDeviceErrnos are for a target that has failed, a lost reservation, a missing medium and a corrupt file system.
var systemDeviceErrnos = []syscall.Errno{syscall.EREMOTEIO, syscall.EBADE, syscall.ENOMEDIUM, syscall.EUCLEAN}

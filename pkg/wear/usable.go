package wear

// Ext4Format holds the choices of mkfs that decide how much of a device is left for files.
type Ext4Format struct {
	BlockSize     Bytes
	InodeSize     Bytes
	BytesPerInode Bytes
	Journal       Bytes
}

// DefaultExt4Format returns what mke2fs 1.47 chooses for a device of up to 4 TiB.
func DefaultExt4Format(device, blockSize Bytes) Ext4Format {
	f := Ext4Format{BlockSize: blockSize, InodeSize: 256, BytesPerInode: 16 << 10, Journal: 1 << 18 * blockSize}
	if device < 512<<20 {
		f.BytesPerInode = 4 << 10
	}
	// Each step is a limit on the device's blocks, and the journal's blocks below that limit.
	steps := [][2]Bytes{
		{1 << 15, 1 << 10}, {1 << 18, 1 << 12}, {1 << 19, 1 << 13}, {1 << 22, 1 << 14},
		{1 << 23, 1 << 15}, {1 << 24, 1 << 16}, {1 << 25, 1 << 17},
	}
	for _, step := range steps {
		if device/blockSize < step[0] {
			f.Journal = step[1] * blockSize
			break
		}
	}
	return f
}

// Usable returns the share of a device that files can occupy, counting the blocks that are reserved for root.
func (f Ext4Format) Usable(device Bytes) float64 {
	const descriptorSize = 64
	groups := ceilDiv(device/f.BlockSize, 8*f.BlockSize)
	// Groups 0, 1 and the powers of 3, 5 and 7 hold the superblock, the descriptors, and room for more of them.
	backups := min(groups, 2)
	for _, base := range []Bytes{3, 5, 7} {
		for g := base; g < groups; g *= base {
			backups++
		}
	}
	descriptors := ceilDiv(groups*descriptorSize, f.BlockSize)
	spare := min(ceilDiv(1024*groups*descriptorSize, f.BlockSize), f.BlockSize/4)
	overhead := device/f.BytesPerInode*f.InodeSize + f.Journal + (2*groups+backups*(1+descriptors+spare))*f.BlockSize
	return max(1-float64(overhead)/float64(device), 0)
}

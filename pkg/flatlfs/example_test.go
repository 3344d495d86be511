package flatlfs_test

import (
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/flatdfs/flatdfs/pkg/flatlfs"
)

func Example() {
	dir, err := os.MkdirTemp("", "flatlfs")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	// A path such as /dev/xvdb works the same way, with 0 for the size.
	disk, err := flatlfs.OpenPath(filepath.Join(dir, "disk.img"), 1<<30)
	if err != nil {
		log.Fatal(err)
	}
	defer disk.Close()

	fmt.Println(disk.Write(7, []byte("durable now")))
	data, err := disk.Read(7)
	fmt.Println(string(data), err)
	// Output:
	// <nil>
	// durable now <nil>
}

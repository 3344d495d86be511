// Command hello prints a file, as a program in a pod would read it.
package main

import (
	"context"
	"log"
	"os"

	"github.com/flatdfs/flatdfs/client"
)

func main() {
	ctx := context.Background()
	c, err := client.Dial(ctx, os.Getenv("FLATDFS_MASTER"), client.WithCerts(os.Getenv("FLATDFS_CERTS")))
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	data, err := c.ReadFile(ctx, "/hello.txt")
	if err != nil {
		log.Fatal(err)
	}
	log.Printf("/hello.txt says: %s", data)
}

//go:build linux

// Command probe is a user's program inside the cluster. It prints one line of JSON.
//
//	probe load DIR           writes and reads until DIR/stop exists; any error ends it
//	probe verify DIR COUNT   checks the COUNT files that a load wrote in DIR; the pair may repeat
//	probe access ETCD        tries to read, to write and to read etcd
//	probe files COMMAND ...  uses a folder, and not the SDK; see files.go
//	probe s3 ENDPOINT TEXT   writes and reads an object
//	probe                    waits for a signal, as a pod's sandbox does
package main

import (
	"context"
	"encoding/json"
	"log"
	"os"
	"os/signal"
	"slices"
	"strconv"
	"syscall"

	"github.com/flatdfs/flatdfs/client"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	switch args := os.Args[1:]; {
	case len(args) == 0:
		<-ctx.Done()
	case len(args) == 2 && args[0] == "load":
		report(load(ctx, must(dial(ctx)), args[1]))
	case len(args)%2 == 1 && args[0] == "verify":
		c, compared := must(dial(ctx)), 0
		for load := range slices.Chunk(args[1:], 2) {
			compared += must(verify(ctx, c, load[0], must(strconv.Atoi(load[1]))))
		}
		report(compared, nil)
	case len(args) > 2 && args[0] == "files":
		useFiles(ctx, args[1], args[2], args[3:])
	case len(args) == 3 && args[0] == "s3":
		report(useS3(ctx, args[1], args[2]), nil)
	case len(args) == 2 && args[0] == "access":
		report(access(ctx, args[1]), nil)
	default:
		log.Fatal("unknown arguments: ", args)
	}
}

func dial(ctx context.Context) (*client.Client, error) {
	return client.Dial(ctx, os.Getenv("FLATDFS_MASTER"), client.WithCerts(os.Getenv("FLATDFS_CERTS")))
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func report[T any](result T, err error) {
	if err := json.NewEncoder(os.Stdout).Encode(must(result, err)); err != nil {
		log.Fatal(err)
	}
}

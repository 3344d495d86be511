//go:build linux

package main

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"time"
)

// useFiles runs one of these:
//
//	share DIR NAME      writes to DIR/NAME and reads the files of others, until DIR/stop exists
//	check DIR NAME N    compares the N files that share wrote
//	write FILE BYTES    writes without fsync, and reports when it did, or its error
//	lock FILE [hold]    takes a lock, and writes FILE.locked; with hold, it then stays
//	unpack DIR ARCHIVE  reports how long that takes, with a sync
func useFiles(ctx context.Context, command, path string, args []string) {
	switch command {
	case "share":
		report(share(ctx, path, args[0]))
	case "check":
		count := must(strconv.Atoi(args[1]))
		for i := range count {
			must(0, check(path, args[0], i))
		}
		report(count, nil)
	case "write":
		err := os.WriteFile(path, make([]byte, must(strconv.Atoi(args[0]))), 0o644)
		report(map[string]string{"Error": fmt.Sprint(err), "At": time.Now().Format(time.RFC3339Nano)}, nil)
	case "lock":
		f := must(os.OpenFile(path, os.O_CREATE|os.O_RDWR, 0o666))
		defer f.Close()
		for syscall.Flock(int(f.Fd()), syscall.LOCK_EX) != nil { // Go's own signals interrupt it
			must(0, ctx.Err())
		}
		if report(true, os.WriteFile(path+".locked", nil, 0o666)); len(args) > 0 {
			<-ctx.Done()
		}
	case "unpack":
		began := time.Now()
		err := unpack(must(os.Open(args[0])), path)
		report(time.Since(began), err)
	default:
		log.Fatal("unknown command: ", command)
	}
}

func sharedText(name string, i int) []byte { return bytes.Repeat(fmt.Appendln(nil, name, i), 1+i%900) }

func sharedPath(dir, name string, i int) string { return filepath.Join(dir, name, strconv.Itoa(i)) }

func check(dir, name string, i int) error {
	got, err := os.ReadFile(sharedPath(dir, name, i))
	if err == nil && !bytes.Equal(got, sharedText(name, i)) {
		err = fmt.Errorf("%s has other bytes than were synced", sharedPath(dir, name, i))
	}
	return err
}

type shareReport struct {
	// Files were synced, and Compared is how many of other pods were read. Losses counts the writes that gave EIO.
	Files, Compared, Losses int
	Longest                 time.Duration
}

// share keeps one file open, and locked, all the time.
func share(ctx context.Context, dir, name string) (r shareReport, err error) {
	if err := errors.Join(os.MkdirAll(filepath.Join(dir, name), 0o755), syncPath(dir)); err != nil {
		return r, err
	}
	kept := must(os.Create(filepath.Join(dir, name, "kept")))
	if err := errors.Join(syscall.Flock(int(kept.Fd()), syscall.LOCK_EX), kept.Sync()); err != nil {
		return r, err
	}
	for next := map[string]int{}; ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
		began := time.Now()
		switch err := publish(sharedPath(dir, name, r.Files), sharedText(name, r.Files)); {
		case err == nil:
			r.Files++
		case errors.Is(err, syscall.EIO), errors.Is(err, syscall.ESTALE), errors.Is(err, syscall.ENOENT):
			r.Losses++
		default:
			return r, err
		}
		for _, other := range must(os.ReadDir(dir)) {
			if other.Name() == "stop" {
				_, err := kept.WriteString("still open")
				return r, errors.Join(err, kept.Close())
			}
			if other.Name() == name || !other.IsDir() {
				continue
			}
			if err := check(dir, other.Name(), next[other.Name()]); err == nil {
				next[other.Name()]++
				r.Compared++
			} else if !errors.Is(err, syscall.ENOENT) {
				return r, err
			}
		}
		r.Longest = max(r.Longest, time.Since(began))
	}
	return r, ctx.Err()
}

// publish gives a file its name once its bytes are safe.
func publish(name string, text []byte) error {
	f, err := os.CreateTemp(filepath.Dir(name), "new")
	if err != nil {
		return err
	}
	_, err = f.Write(text)
	if err = errors.Join(err, f.Sync(), f.Close()); err == nil {
		err = errors.Join(os.Rename(f.Name(), name), syncPath(filepath.Dir(name)))
	}
	return err
}

func syncPath(name string) error {
	f, err := os.Open(name)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

func unpack(archive io.Reader, dir string) error {
	for entries := tar.NewReader(archive); ; {
		entry, err := entries.Next()
		if errors.Is(err, io.EOF) {
			return syncPath(dir)
		} else if err != nil {
			return err
		}
		if name := filepath.Join(dir, entry.Name); entry.Typeflag == tar.TypeDir {
			err = os.Mkdir(name, 0o755)
		} else {
			err = errors.Join(os.WriteFile(name, must(io.ReadAll(entries)), 0o644),
				os.Chtimes(name, entry.ModTime, entry.ModTime))
		}
		if err != nil {
			return err
		}
	}
}

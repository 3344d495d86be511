// Command claim knows nothing of FlatDFS. With a file and a text it writes that. With
// only a file it waits until that has a text, and prints it. See shared.yaml.
package main

import (
	"fmt"
	"log"
	"os"
	"time"
)

func main() {
	switch args := os.Args[1:]; len(args) {
	case 1:
		for ; ; time.Sleep(100 * time.Millisecond) {
			if text, _ := os.ReadFile(args[0]); len(text) > 0 {
				fmt.Printf("%s says: %s\n", args[0], text)
				return
			}
		}
	case 2:
		if err := os.WriteFile(args[0], []byte(args[1]), 0o644); err != nil {
			log.Fatal(err)
		}
	default:
		log.Fatal("usage: claim FILE [TEXT]")
	}
}

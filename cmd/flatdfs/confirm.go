package main

import (
	"bufio"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
)

// answers is shared by all questions. It reads ahead, so a new reader for each would lose the answers that follow.
var answers = bufio.NewReader(os.Stdin)

func confirm(cmd *cobra.Command, question string) bool {
	fmt.Fprintf(os.Stderr, "%s [yes/no] ", question)
	answer := make(chan string, 1)
	go func() {
		line, _ := answers.ReadString('\n')
		answer <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case a := <-answer:
		return a == "yes" || a == "y"
	case <-cmd.Context().Done():
		return false
	}
}

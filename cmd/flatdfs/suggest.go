package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"
)

// otherNames maps what other tools call a command to its name here.
var otherNames = map[string]string{
	"list": "ls", "dir": "ls", "ll": "ls", "sl": "ls", "upload": "put", "download": "get",
	"copy": "cp", "clone": "cp", "sync": "put", "link": "ln", "symlink": "ln", "quota": "volume",
	"move": "mv", "rename": "mv", "remove": "rm", "delete": "rm", "del": "rm", "rmdir": "rm",
}

// unknownCommand returns an error if args name a command that does not exist.
func unknownCommand(args []string) error {
	cmd, rest, _ := newRoot().Find(args)
	cmd.FParseErrWhitelist.UnknownFlags = true // they may be those of the command that was meant
	if !cmd.HasSubCommands() || cmd.ParseFlags(rest) != nil || cmd.Flags().NArg() == 0 {
		return nil
	}
	typed, hint := cmd.Flags().Arg(0), ""
	if near := nearestCommand(cmd, strings.ToLower(typed)); near != nil {
		hint = "; did you mean: " + near.CommandPath()
	}
	return fmt.Errorf("unknown command %q for %q%s", typed, cmd.CommandPath(), hint)
}

// nearestCommand returns the subcommand that the user most likely meant, or nil if none is similar enough.
func nearestCommand(parent *cobra.Command, typed string) (nearest *cobra.Command) {
	least := 1 + min(len(typed)/2, 2+len(typed)/8)
	for _, cmd := range parent.Commands() {
		distance := editDistance(typed, cmd.Name())
		if otherNames[typed] == cmd.Name() {
			return cmd
		} else if len(typed) > 2 && strings.HasPrefix(cmd.Name(), typed) {
			distance = min(distance, 1)
		}
		// On a tie, prefer the command whose name is as long as what was typed.
		if distance < least || distance == least && nearest != nil && len(cmd.Name()) == len(typed) {
			nearest, least = cmd, distance
		}
	}
	if nearest != nil {
		return nearest
	}
	for _, group := range parent.Commands() { // look one level down, to suggest "disk wipe" for "wipe"
		if cmd, _, err := group.Find([]string{typed}); err == nil && cmd != group {
			return cmd
		}
	}
	return nil
}

// editDistance returns how many insertions, deletions, substitutions and swaps of adjacent letters turn a into b.
func editDistance(a, b string) int {
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		for j := range d[i] {
			switch {
			case i == 0 || j == 0:
				d[i][j] = i + j
			case a[i-1] == b[j-1]:
				d[i][j] = d[i-1][j-1]
			default:
				d[i][j] = 1 + min(d[i-1][j], d[i][j-1], d[i-1][j-1])
				if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
					d[i][j] = min(d[i][j], 1+d[i-2][j-2])
				}
			}
		}
	}
	return d[len(a)][len(b)]
}

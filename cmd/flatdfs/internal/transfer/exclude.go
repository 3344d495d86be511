package transfer

import (
	"errors"
	"path"
	"strings"
)

// Patterns match entries by their path below the target. It is the value of a flag that may be repeated.
type Patterns []pattern

type pattern struct {
	text     string // as given
	glob     string
	anchored bool // it matches the whole path, and not just the last name
	dirsOnly bool
}

// Set adds a pattern. It refuses one that would match less than the user expects, such as one with **, because --delete
// would then remove files that the user meant to protect.
func (p *Patterns) Set(text string) error {
	glob, dirsOnly := strings.CutSuffix(text, "/")
	anchored := strings.Contains(glob, "/")
	glob = strings.TrimPrefix(strings.TrimPrefix(glob, "./"), "/")
	glob = strings.ReplaceAll(glob, "[!", "[^") // as the shell spells it
	switch _, err := path.Match(glob, ""); {
	case err != nil || glob != path.Clean(glob) || glob == "." || strings.HasPrefix(glob+"/", "../"):
		return errors.New("write a name or a path below the target, in which *, ? and [a-z] may stand for characters")
	case strings.Contains(glob, "**"):
		return errors.New("** is not supported; a pattern without / matches at any depth")
	}
	*p = append(*p, pattern{text, glob, anchored, dirsOnly})
	return nil
}

// Type names the value in the help.
func (*Patterns) Type() string { return "pattern" }

func (p *Patterns) String() string {
	var texts []string
	for _, one := range *p {
		texts = append(texts, one.text)
	}
	return strings.Join(texts, " ")
}

func (p *Patterns) match(relative string, isDir bool) bool {
	for _, one := range *p {
		subject := relative
		if !one.anchored {
			subject = path.Base(relative)
		}
		if matched, _ := path.Match(one.glob, subject); matched && (isDir || !one.dirsOnly) {
			return true
		}
	}
	return false
}

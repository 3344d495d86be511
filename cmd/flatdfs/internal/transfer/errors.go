package transfer

import "fmt"

func needsRecursive(path string) error {
	return fmt.Errorf("%s is a directory; to copy it with all that it holds, add -r", path)
}

func notDirectory(target string) error {
	return fmt.Errorf("%s is not a directory; remove it, or name another target", target)
}

func cannotTakeSeveral(target string) error {
	return fmt.Errorf("%s is not a directory, so it cannot take several sources; to create it, end it with /", target)
}

func changedType(source string) error {
	return fmt.Errorf("%s was replaced by another type of entry during the copy; run the same command again", source)
}

func (j *Job) directoryInTheWay(target string) error {
	remedy := "remove it, or add --delete"
	if j.Delete {
		remedy = "it holds what is excluded or could not be deleted, so move it away"
	}
	return fmt.Errorf("%s is a directory that is not empty, and in the source it is no directory; %s", target, remedy)
}

func excludedInTheWay(target string) error {
	return fmt.Errorf("%s is an excluded directory, and in the source it is no directory; move it away", target)
}

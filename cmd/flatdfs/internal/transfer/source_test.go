package transfer

import (
	"os"
	"path/filepath"
	"testing"
	"time"
)

// Otherwise a write could follow the read and leave the times alone, and every later run would skip the file.
func TestAFileIsNotReadWithinTheTickOfItsLastChange(t *testing.T) {
	path := filepath.Join(t.TempDir(), "f")
	if err := os.WriteFile(path, []byte("x"), 0o644); err != nil {
		t.Fatal(err)
	}
	s, err := openSource(t.Context(), entry{local: path})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	if age := time.Since(changeTime(s.info)); age < 10*time.Millisecond { // the tick of a kernel at 100 Hz
		t.Errorf("it was opened %v after its last change", age)
	}
}

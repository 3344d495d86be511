package transfer

import (
	"os"
	"path/filepath"
	"testing"
	"time"
)

// If a file were read within the clock tick of its last change, a write just after the read could leave its times
// unchanged, and every later run would skip the file as up to date.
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

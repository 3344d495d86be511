package s3gateway

import (
	"crypto/tls"
	"path/filepath"
	"sync"
	"time"
)

// LoadTLS reads a folder's tls.crt and tls.key, and reads them again as they are renewed.
func LoadTLS(dir string) (*tls.Config, error) {
	load := func() (tls.Certificate, error) {
		return tls.LoadX509KeyPair(filepath.Join(dir, "tls.crt"), filepath.Join(dir, "tls.key"))
	}
	first, err := load()
	var mu sync.Mutex
	current, loadedAt := &first, time.Now()
	return &tls.Config{
		NextProtos: []string{"http/1.1"},
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
			mu.Lock()
			defer mu.Unlock()
			if time.Since(loadedAt) > keysPoll {
				loadedAt = time.Now()
				if next, err := load(); err == nil { // it fails between the changes of the two files
					current = &next
				}
			}
			return current, nil
		},
	}, err
}

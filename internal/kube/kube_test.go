package kube

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

func TestOnlyThePodsOwnAPIServerIsReachedWithoutAProxy(t *testing.T) {
	path := filepath.Join(t.TempDir(), "kubeconfig")
	t.Setenv("KUBECONFIG", path)
	t.Setenv("KUBERNETES_SERVICE_PORT", "443")
	for _, c := range []struct {
		service, server string
		direct          bool
	}{
		{"127.0.0.1", "127.0.0.1", true}, {"::1", "[::1]", true},
		{"127.0.0.1", "127.0.0.2", false}, {"localhost", "localhost", false}, {"", "127.0.0.1", false},
	} {
		t.Setenv("KUBERNETES_SERVICE_HOST", c.service)
		config := fmt.Sprintf(`{"current-context": "c", "contexts": [{"name": "c", "context": {"cluster": "c"}}],
			"clusters": [{"name": "c", "cluster": {"server": "https://%s:443"}}]}`, c.server)
		if err := os.WriteFile(path, []byte(config), 0o600); err != nil {
			t.Fatal(err)
		}
		api, err := Connect("", "ns")
		if err != nil {
			t.Fatal(err)
		}
		// If Config.Proxy is nil, client-go follows HTTPS_PROXY.
		if direct := api.Config.Proxy != nil; direct != c.direct {
			t.Errorf("%+v: got %t", c, direct)
		}
	}
}

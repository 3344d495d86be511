//go:build linux

package e2e

import (
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// gate is a fake API server and identity provider. It lets a user with the token find a release. When that
// user then asks to forward a port, it refuses with a message that names any impersonated user.
type gate struct {
	*httptest.Server
	token, authority string
}

func idToken(expires time.Time) string {
	return "e30." + base64.RawURLEncoding.EncodeToString(fmt.Appendf(nil, `{"exp": %d}`, expires.Unix())) + ".c2ln"
}

func newGate(t *testing.T) *gate {
	g := &gate{token: idToken(time.Now().Add(time.Hour))}
	g.Server = httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		switch path := strings.TrimPrefix(r.URL.Path, "/prefix/api/v1/namespaces/ns/"); {
		case path == "/.well-known/openid-configuration":
			fmt.Fprintf(w, `{"token_endpoint": "https://%s/token"}`, r.Host)
		case path == "/token" && r.FormValue("refresh_token") == "first":
			fmt.Fprintf(w, `{"access_token": "a", "refresh_token": "second", "id_token": %q}`, g.token)
		case r.Header.Get("Authorization") != "Bearer "+g.token:
			w.WriteHeader(http.StatusUnauthorized)
		case path == "services":
			fmt.Fprint(w, `{"apiVersion": "v1", "kind": "ServiceList", "items": [{"metadata": {"name": "m"},
				"spec": {"selector": {"app.kubernetes.io/instance": "files"}, "ports": [{"port": 7400}]}}]}`)
		case path == "pods":
			fmt.Fprint(w, `{"apiVersion": "v1", "kind": "PodList",
				"items": [{"metadata": {"name": "m-0"}, "status": {"phase": "Running"}}]}`)
		case path == "pods/m-0/portforward":
			w.WriteHeader(http.StatusForbidden)
			fmt.Fprintf(w, `{"apiVersion": "v1", "kind": "Status", "status": "Failure", "code": 403,
				"message": "signed in as (%s)"}`, r.Header.Get("Impersonate-User"))
		default:
			w.WriteHeader(http.StatusNotFound)
		}
	}))
	t.Cleanup(g.Close)
	g.authority = base64.StdEncoding.EncodeToString(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: g.Certificate().Raw}))
	return g
}

// try runs a command as a user, and returns what it printed and the file that the user is kept in.
func (g *gate) try(t *testing.T, user string) (out, userFile string) {
	dir := t.TempDir()
	clusterFile, userFile := filepath.Join(dir, "cluster"), filepath.Join(dir, "user")
	must(t, os.WriteFile(clusterFile, fmt.Appendf(nil, `
current-context: c
contexts: [{name: c, context: {cluster: c, user: u, namespace: ns}}]
clusters: [{name: c, cluster: {server: "%s/prefix", tls-server-name: example.com, certificate-authority-data: %s}}]
`, g.URL, g.authority), 0o600))
	must(t, os.WriteFile(userFile, fmt.Appendf(nil, "users: [{name: u, user: {%s}}]", user), 0o600))
	must(t, os.WriteFile(filepath.Join(dir, "token"), []byte(g.token), 0o600))
	cmd := command(t, "", "--kube", "files", "status")
	cmd.Env = append(cmd.Env, "KUBECONFIG="+clusterFile+":"+userFile)
	printed, _ := cmd.CombinedOutput()
	return string(printed), userFile
}

func (g *gate) oidc(token string) string {
	return fmt.Sprintf(`auth-provider: {name: oidc, config: {client-id: c, idp-issuer-url: %q,
  idp-certificate-authority-data: %s, id-token: %s, refresh-token: first}}`, g.URL, g.authority, token)
}

func (g *gate) plugin(first string) string {
	const version = "client.authentication.k8s.io/v1"
	script := fmt.Sprintf(`%s; echo '{"apiVersion": %q, "kind": "ExecCredential", "status": {"token": %q}}'`,
		first, version, g.token)
	return fmt.Sprintf("exec: {apiVersion: %s, interactiveMode: Never, command: sh, args: [-c, %q]}", version, script)
}

func TestKubeSignsInAsKubectlDoes(t *testing.T) {
	t.Parallel()
	g := newGate(t)
	for name, c := range map[string]struct{ user, want string }{
		"oidc":               {g.oidc(g.token), "signed in as ()"},
		"plugin":             {g.plugin("true"), "signed in as ()"},
		"token file":         {"tokenFile: token, as: alice", "signed in as (alice)"},
		"wrong token":        {"token: x", "ask Kubernetes for the release"},
		"failing plugin":     {g.plugin("exit 3"), "exit code 3"},
		"provider, now gone": {"auth-provider: {name: gcp}", "gke-gcloud-auth-plugin"},
	} {
		if out, _ := g.try(t, c.user); !strings.Contains(out, c.want) {
			t.Errorf("%s: want %q in: %s", name, c.want, out)
		}
	}
	// A refresh token may work only once, so kubectl must find the next one.
	out, userFile := g.try(t, g.oidc(idToken(time.Now().Add(-time.Hour))))
	wantIn(t, out, "signed in as ()")
	wantIn(t, readText(t, userFile), "refresh-token: second", g.token)
}

func TestKubeWaitsForAPersonToSignIn(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	g := newGate(t)
	out, _ := g.try(t, g.plugin("sleep 16")) // longer than a request may take
	wantIn(t, out, "signed in as ()")
}
